//! The exchange with its tokens on Redis.

use std::process::{Child, Command, Stdio};

use futures_util::future::join_all;
use tower_httpsec::httpsec::tokens::{RedisTokenStore, SealingKey};

use crate::Rows;
use crate::common::exchange::{client, exchange, exchanging, identity, server, stack};
use crate::common::race::{Clock, Contender, race};

struct Redis(Child);

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) fn run() -> Rows {
    let (dir, free) = (
        tempfile::tempdir().unwrap(),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap(),
    );
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &free.port().to_string(), "--save", ""]).current_dir(&dir);
    let redis = Redis(command.stdout(Stdio::null()).spawn().expect("this group needs redis-server"));
    std::thread::sleep(std::time::Duration::from_secs(1));

    let url = format!("redis://{free}");
    let [memory, alone, many] = race(
        Clock::Wall,
        [
            ("in memory", exchanging(client(), server())),
            ("Redis", on(&url, 1)),
            ("Redis, 32 in flight", on(&url, 32)),
        ],
    );
    // Its first field is the nanoseconds that the process has run.
    let cpu = || {
        std::fs::read_to_string(format!("/proc/{}/schedstat", redis.0.id()))
            .unwrap()
            .split(' ')
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    let (mut busy, before) = (on(&url, 32), cpu());
    busy(64_000);
    vec![
        ("redis_vs_memory", alone.over(&memory)),
        ("redis_pipelined_vs_memory", many.over(&memory)),
        ("redis_server_cpu_us_per_exchange", (cpu() - before) / 64e6),
    ]
}

fn on(url: &str, in_flight: u64) -> Contender {
    let runtime = crate::common::runtime();
    let store = runtime
        .block_on(RedisTokenStore::connect(url, SealingKey::from_identity(&identity("alice")).unwrap()));
    let stack = stack(client(), server().token_store(store.unwrap()));
    Box::new(move |count| {
        let lane = async |lane| {
            let mut stack = stack.clone();
            for _ in (lane..count).step_by(in_flight as usize) {
                exchange(&mut stack).await;
            }
        };
        runtime.block_on(join_all((0..in_flight).map(lane)));
    })
}
