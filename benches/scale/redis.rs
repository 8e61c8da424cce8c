//! The exchange with its tokens on Redis.

use std::process::Command;

use futures_util::future::join_all;
use tower_httpsec::httpsec::tokens::{RedisTokenStore, SealingKey};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer};

use crate::Rows;
use crate::common::exchange::{
    client, exchange, exchanging, sealed_client, sealed_server, server, stack,
};
use crate::common::race::{Clock, Contender, race};
use crate::process::{Server, free_address};

type Layers = fn() -> (HttpsecClientLayer, HttpsecServerLayer);

pub(crate) fn run() -> Rows {
    let dir = tempfile::tempdir().unwrap();
    let address = free_address();
    let mut command = Command::new("redis-server");
    command
        .args([
            "--bind",
            "127.0.0.1",
            "--port",
            &address.port().to_string(),
            "--save",
            "",
        ])
        .current_dir(&dir);
    let redis = Server::start(&mut command, address);
    let url = format!("redis://{address}");

    let sealed = [
        "sealed_redis_round_trips",
        "sealed_redis_vs_memory",
        "sealed_redis_pipelined_vs_memory",
        "sealed_redis_server_cpu_us_per_exchange",
    ];
    let standard = [
        "redis_round_trips",
        "redis_vs_memory",
        "redis_pipelined_vs_memory",
        "redis_server_cpu_us_per_exchange",
    ];
    let sealed = sealed
        .into_iter()
        .zip(measure(&redis, &url, || (sealed_client(), sealed_server())));
    sealed
        .chain(
            standard
                .into_iter()
                .zip(measure(&redis, &url, || (client(), server()))),
        )
        .collect()
}

fn measure(redis: &Server, url: &str, layers: Layers) -> [f64; 4] {
    let [memory, alone, many] = race(
        Clock::Wall,
        [
            ("in memory", exchanging(layers().0, layers().1)),
            ("Redis", on(url, layers, 1)),
            ("Redis, 32 in flight", on(url, layers, 32)),
        ],
    );

    let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
    // With one request at a time, Redis writes once for each round trip.
    let mut writes = || {
        let stats: redis::InfoDict = redis::cmd("INFO")
            .arg("stats")
            .query(&mut connection)
            .unwrap();
        stats.get::<f64>("total_writes_processed").unwrap()
    };
    let mut lone = on(url, layers, 1);
    lone(2);
    let before = writes();
    lone(10_000);
    let round_trips = (writes() - before) / 1e4;

    let mut busy = on(url, layers, 32);
    let before = redis.cpu();
    busy(64_000);
    [
        round_trips,
        alone.over(&memory),
        many.over(&memory),
        (redis.cpu() - before) * 1e6 / 64e3,
    ]
}

fn on(url: &str, layers: Layers, in_flight: u64) -> Contender {
    let runtime = crate::common::runtime();
    let (client, server) = layers();
    let store = runtime.block_on(RedisTokenStore::connect(
        url,
        SealingKey::from_secret(&[7; 32]).unwrap(),
    ));
    let stack = stack(client, server.token_store(store.unwrap()));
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
