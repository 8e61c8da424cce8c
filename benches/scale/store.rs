//! The SQLite store at two sizes.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use tower_httpsec::cert_store::{CertStore, Query, SqliteCertStore};

use crate::Rows;
use crate::common::race::{Clock, Contender, race, repeating_async};
use crate::common::{certificates, scattered};

const SIZES: [u64; 2] = [100_000, 1_000_000];
const CHILD: &str = "--import";

pub(crate) fn run() -> Rows {
    let dirs = SIZES.map(|_| tempfile::tempdir().unwrap());
    let [small, large] = [0, 1].map(|at| import(dirs[at].path(), SIZES[at]));
    let at = |size: usize, in_flight| lookups(dirs[size].path(), SIZES[size], in_flight);
    let [few, many, few_alone, many_alone] = race(
        Clock::Wall,
        [
            ("32 lookups at once among 100,000", at(0, 32)),
            ("32 among 1,000,000", at(1, 32)),
            ("one lookup among 100,000", at(0, 1)),
            ("one among 1,000,000", at(1, 1)),
        ],
    );
    vec![
        ("lookup_1m_vs_100k", many.over(&few)),
        ("lone_lookup_1m_vs_100k", many_alone.over(&few_alone)),
        ("import_time_1m_vs_100k", large.0 / small.0),
        ("import_memory_1m_vs_100k", large.1 / small.1),
    ]
}

/// Seconds and peak MiB, in a process of its own.
fn import(dir: &Path, count: u64) -> (f64, f64) {
    certificates::write_pem(&dir.join("all.pem"), count);
    let start = Instant::now();
    let output = Command::new(std::env::current_exe().unwrap())
        .arg(CHILD)
        .arg(dir)
        .arg(count.to_string())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let seconds = start.elapsed().as_secs_f64();
    let peak = String::from_utf8(output.stdout).unwrap().parse().unwrap();
    println!("  importing {count}: {seconds:.1} s, {peak:.0} MiB at most");
    std::fs::remove_file(dir.join("all.pem")).unwrap();
    (seconds, peak)
}

pub(crate) fn run_if_child() {
    if let [_, flag, dir, count] = &std::env::args().collect::<Vec<_>>()[..]
        && flag == CHILD
    {
        certificates::import(
            &Path::new(dir).join("all.pem"),
            &Path::new(dir).join("store"),
            count.parse().unwrap(),
        );
        print!("{}", crate::resident_kib("VmHWM") / 1024.0);
        std::process::exit(0);
    }
}

fn lookups(dir: &Path, count: u64, in_flight: u64) -> Contender {
    // Into the system's cache, or this would measure the disk.
    std::io::copy(
        &mut std::fs::File::open(dir.join("store")).unwrap(),
        &mut std::io::sink(),
    )
    .unwrap();
    let store = SqliteCertStore::open_read_only(dir.join("store")).unwrap();
    let mut next = in_flight << 32;
    repeating_async(async move || {
        next += in_flight;
        let lookup = async |number| {
            let query = Query::Name(certificates::name(scattered(number) % count));
            assert_eq!(store.certificates(&query, 2).await.unwrap().len(), 1);
        };
        futures_util::future::join_all((next..next + in_flight).map(lookup)).await;
    })
}
