//! Memory, threads, floods and large stores. `docs/performance.md` explains each row.
//!
//!     cargo bench --all-features --bench scale [-- GROUP...]
//!
//! It needs Linux and 4 GB of disk. The `redis` group starts a `redis-server` of its own.

#[path = "../common/mod.rs"]
mod common;
mod flood;
#[cfg(feature = "redis")]
mod redis;
mod store;

use common::exchange::{client, exchanging, server};
use common::race::{Clock, Contender, race};
use common::tokens::Spread;

type Rows = Vec<(&'static str, f64)>;

fn main() {
    store::run_if_child();
    let groups: &[(_, fn() -> Rows)] = &[
        ("memory", memory),
        ("variants", variants),
        #[cfg(feature = "redis")]
        ("redis", redis::run),
        ("flood", flood::run),
        ("store", store::run),
    ];
    let wanted = groups.iter().filter(|(name, _)| common::is_wanted(name));
    let rows: Rows = wanted.inspect(|(name, _)| println!("{name}:")).flat_map(|(_, run)| run()).collect();
    println!();
    rows.iter().for_each(|(name, figure)| println!("{name} {figure:.3}"));
}

fn variants() -> Rows {
    let [plain, ciphered, two] = race(
        Clock::Wall,
        [
            ("plain", exchanging(client(), server())),
            ("ciphered", exchanging(client().cipher(true), server())),
            ("plain, on two threads", on_two_threads()),
        ],
    );
    vec![("ciphered_vs_plain", ciphered.over(&plain)), ("two_threads_vs_one", plain.over(&two))]
}

/// Two clients of one server.
fn on_two_threads() -> Contender {
    let server = server();
    let mut stacks = [(); 2].map(|()| (common::runtime(), common::exchange::stack(client(), server.clone())));
    Box::new(move |count| {
        std::thread::scope(|scope| {
            for (runtime, stack) in &mut stacks {
                scope.spawn(move || {
                    runtime.block_on(async {
                        for _ in 0..count / 2 {
                            common::exchange::exchange(stack).await;
                        }
                    })
                });
            }
        })
    })
}

fn memory() -> Rows {
    const TOKENS: u64 = 1_000_000;
    let before = resident_kib("VmRSS");
    let mut full = exchanging(client(), server().token_store(Spread::over(TOKENS)));
    full(1);
    let per_token = (resident_kib("VmRSS") - before) * 1024.0 / TOKENS as f64;

    let mut usual = exchanging(client(), server());
    usual(1);
    let allocations = allocation_counter::measure(|| usual(1000)).count_total;
    vec![("bytes_per_token", per_token), ("allocations_per_exchange", allocations as f64 / 1000.0)]
}

fn resident_kib(field: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status.split(field).nth(1).unwrap().split_whitespace().nth(1).unwrap().parse().unwrap()
}
