//! Memory, threads, floods and large stores. `docs/performance.md` explains each row.
//!
//!     cargo bench --all-features --bench scale [-- GROUP...]
//!
//! It needs Linux and 4 GB of disk. The `redis` and `sidecars` groups start a `redis-server` and
//! `nginx` of their own.

#[path = "../common/mod.rs"]
mod common;
mod flood;
#[cfg(any(feature = "cli", feature = "redis"))]
mod process;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "cli")]
mod sidecars;
mod store;
mod threads;

use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer};

use common::exchange::{client, exchanging, sealed_client, sealed_server, server};
use common::race::{Clock, race};
use common::tokens::Spread;

type Rows = Vec<(&'static str, f64)>;

fn main() {
    store::run_if_child();
    let groups: &[(_, fn() -> Rows)] = &[
        ("memory", memory),
        ("ciphering", ciphering),
        ("threads", threads::run),
        #[cfg(feature = "redis")]
        ("redis", redis::run),
        ("flood", flood::run),
        #[cfg(feature = "cli")]
        ("sidecars", sidecars::run),
        ("store", store::run),
    ];
    let wanted = groups.iter().filter(|(name, _)| common::is_wanted(name));
    let rows: Rows = wanted
        .inspect(|(name, _)| println!("{name}:"))
        .flat_map(|(_, run)| run())
        .collect();
    println!();
    rows.iter()
        .for_each(|(name, figure)| println!("{name} {figure:.3}"));
}

fn ciphering() -> Rows {
    let [plain, ciphered] = race(
        Clock::Wall,
        [
            ("plain", exchanging(client(), server())),
            ("ciphered", exchanging(client().cipher(true), server())),
        ],
    );
    vec![("ciphered_vs_plain", ciphered.over(&plain))]
}

fn memory() -> Rows {
    const TOKENS: u64 = 1_000_000;
    // Both tables stay, so that the second does not reuse the memory of the first.
    let mut tables = Vec::new();
    let mut measure = |client: fn() -> HttpsecClientLayer, server: fn() -> HttpsecServerLayer| {
        let before = resident_kib("VmRSS");
        let mut full = exchanging(client(), server().token_store(Spread::over(TOKENS)));
        full(1);
        tables.push(full);
        let per_token = (resident_kib("VmRSS") - before) * 1024.0 / TOKENS as f64;

        let mut usual = exchanging(client(), server());
        usual(1);
        (
            per_token,
            allocation_counter::measure(|| usual(1000)).count_total as f64 / 1000.0,
        )
    };
    let sealed = measure(sealed_client, sealed_server);
    let standard = measure(client, server);
    vec![
        ("sealed_bytes_per_token", sealed.0),
        ("sealed_allocations_per_exchange", sealed.1),
        ("bytes_per_token", standard.0),
        ("allocations_per_exchange", standard.1),
    ]
}

fn resident_kib(field: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status
        .split(field)
        .nth(1)
        .unwrap()
        .split_whitespace()
        .nth(1)
        .unwrap()
        .parse()
        .unwrap()
}
