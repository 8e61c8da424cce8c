//! Bodies far larger than the memory that they may take.

use std::fs::{self, File};
use std::io::{Read, Write};

use axum::Router;

use super::streams::{duplex, fetch_sealed, piped};
use super::*;

/// The memory that a command may take for half a gibibyte under HTTPsec/1.0.
const LIMIT_KIB: u64 = 64 << 10;

/// Runs `command` to success, and returns its peak resident memory in KiB.
pub(super) async fn peak_memory(command: &Command, dir: &Scratch) -> u64 {
    let mut timed = without_proxy(Command::new("/usr/bin/time"));
    run(timed
        .args(["-f", "%M", "-o", &dir.path("peak")])
        .arg(command.get_program())
        .args(command.get_args()))
    .await;
    fs::read_to_string(dir.path("peak"))
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

/// A figure in KiB from the status of a process that is still running. `VmHWM` is its peak resident
/// memory.
fn memory(process: &Process, name: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
    let (_, after_name) = status.split_once(&format!("{name}:")).unwrap();
    let figure = after_name.split_whitespace().next().unwrap();
    figure.parse().unwrap()
}

/// Writes a file in which each mebibyte differs from the others, and returns its path.
pub(super) fn large_file(dir: &Scratch, mebibytes: u32) -> String {
    let path = dir.path("large");
    let mut block = noise(1 << 20);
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
    let sent = large_file(&dir, 512);
    let received = dir.path("received");
    let gateway = Running::start(&mut gateway(
        &serve(Router::new().fallback(async |body: axum::body::Body| body)).await,
        &[],
    ));
    let in_fetch = peak_memory(
        &fetch(
            &gateway.url,
            &[
                "--cipher",
                "--data-binary",
                &format!("@{sent}"),
                "-o",
                &received,
            ],
        ),
        &dir,
    )
    .await;
    run(Command::new("cmp").args([sent, received])).await;

    let in_gateway = memory(&gateway.process, "VmHWM");
    println!("peak KiB: fetch {in_fetch}, gateway {in_gateway}");
    assert!(in_fetch < LIMIT_KIB);
    assert!(in_gateway < LIMIT_KIB);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Linux, and moves 8 GiB"]
async fn four_gibibytes_each_way_stream_sealed_in_under_32_mib() {
    // This is one more than 4 GiB, so that every count of bytes passes 32 bits.
    const MEBIBYTES: u32 = 4097;
    let gateway =
        Running::start(gateway(&serve(duplex()).await, &["--sealed"]).env("TMPDIR", "/no/such"));
    let mut fetch = piped(&mut fetch_sealed(&gateway.url, &["-T", "-", "-m", "900"]));
    let mut input = fetch.0.stdin.take().unwrap();
    let mut output = fetch.0.stdout.take().unwrap();
    let each_block = |work: &mut dyn FnMut(&[u8])| {
        let mut block = noise(1 << 20);
        for index in 0..MEBIBYTES {
            block[..4].copy_from_slice(&index.to_be_bytes());
            work(&block);
        }
    };
    let writer = tokio::task::spawn_blocking(move || {
        each_block(&mut |block| input.write_all(block).unwrap());
        input
    });
    let reader = tokio::task::spawn_blocking(move || {
        let mut received = vec![0; 1 << 20];
        each_block(&mut |block| {
            output.read_exact(&mut received).unwrap();
            assert!(received == block);
        });
        output
    });
    let mut output = reader.await.unwrap();
    let input = writer.await.unwrap();

    for (name, process) in [("fetch", &fetch), ("gateway", &gateway.process)] {
        let peak = memory(process, "VmHWM");
        let code = memory(process, "RssFile");
        println!("peak KiB of {name}: {peak}, of which {code} are code");
        assert!(peak - code < 16 << 10);
        // Unoptimised, the code alone has 30 MiB, so the whole is checked under `--release`.
        assert!(cfg!(debug_assertions) || peak < 32 << 10);
    }
    drop(input);
    assert_eq!(output.read(&mut [0]).unwrap(), 0);
    assert!(fetch.0.wait().unwrap().success());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_is_a_clear_error() {
    let url = serve(
        Router::new()
            .fallback(async || noise(5 << 20))
            .layer(server()),
    )
    .await;
    assert_has(
        failure(&mut fetch(&url, &["-o", "/dev/full"])).await,
        "cannot write /dev/full: No space left on device",
    );

    // A limit on the size of files fails a write to the spool as a full disk does.
    let dir = Scratch::new();
    let command = fetch(&url, &[]);
    let mut limited = without_proxy(Command::new("sh"));
    limited
        .args(["-c", "trap '' XFSZ; ulimit -f 1024; exec \"$@\"", "sh"])
        .arg(command.get_program())
        .args(command.get_args());
    let error = failure(limited.args(["-o", &dir.write("target", "as it was")])).await;
    assert_has(
        error,
        "the body could not be written to a temporary file in",
    );
    assert_eq!(fs::read_to_string(dir.path("target")).unwrap(), "as it was");
}
