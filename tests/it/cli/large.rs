//! Bodies far larger than the memory that they may take.

use std::fs::{self, File};
use std::io::Write;

use axum::Router;

use super::*;

const LIMIT_KIB: u64 = 64 << 10;

/// Runs `command` to success, and returns its peak resident memory in KiB.
pub(super) async fn peak_memory(command: &Command, dir: &Scratch) -> u64 {
    let mut timed = without_proxy(Command::new("/usr/bin/time"));
    run(timed
        .args(["-f", "%M", "-o", &dir.path("peak")])
        .arg(command.get_program())
        .args(command.get_args()))
    .await;
    fs::read_to_string(dir.path("peak")).unwrap().trim().parse().unwrap()
}

/// Each mebibyte differs from the others.
pub(super) fn large_file(dir: &Scratch, mebibytes: u32) -> String {
    let (path, mut block) = (dir.path("large"), noise(1 << 20));
    let mut file = File::create(&path).unwrap();
    for index in 0..mebibytes {
        block[..4].copy_from_slice(&index.to_be_bytes());
        file.write_all(&block).unwrap();
    }
    path
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Linux, GNU time and 3 GiB of disk"]
async fn half_a_gibibyte_each_way_stays_under_64_mib() {
    let dir = Scratch::new();
    let (sent, received) = (large_file(&dir, 512), dir.path("received"));
    let gateway = Running::start(&mut gateway(
        &serve(Router::new().fallback(async |body: axum::body::Body| body)).await,
        &[],
    ));
    let in_fetch = peak_memory(
        &fetch(&gateway.url, &["--cipher", "--data-binary", &format!("@{sent}"), "-o", &received]),
        &dir,
    )
    .await;
    run(Command::new("cmp").args([sent, received])).await;

    let status = fs::read_to_string(format!("/proc/{}/status", gateway.process.0.id())).unwrap();
    let in_gateway: u64 =
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    println!("peak KiB: fetch {in_fetch}, gateway {in_gateway}");
    assert!(in_fetch < LIMIT_KIB && in_gateway < LIMIT_KIB);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_is_a_clear_error() {
    let url = serve(Router::new().fallback(async || noise(5 << 20)).layer(server())).await;
    assert_has(
        failure(&mut fetch(&url, &["-o", "/dev/full"])).await,
        "cannot write /dev/full: No space left on device",
    );

    // A limit on the size of files fails a write to the spool as a full disk does.
    let (dir, command) = (Scratch::new(), fetch(&url, &[]));
    let mut limited = without_proxy(Command::new("sh"));
    limited
        .args(["-c", "trap '' XFSZ; ulimit -f 1024; exec \"$@\"", "sh"])
        .arg(command.get_program())
        .args(command.get_args());
    let error = failure(limited.args(["-o", &dir.write("target", "as it was")])).await;
    assert_has(error, "the body could not be written to a temporary file in");
    assert_eq!(fs::read_to_string(dir.path("target")).unwrap(), "as it was");
}
