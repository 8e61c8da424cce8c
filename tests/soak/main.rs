//! Mixed requests of both protocols through a proxy that drops, delays, duplicates, reorders and
//! corrupts some, with server restarts.
//!
//!     SOAK_REQUESTS=1000000 SOAK_SEED=2 cargo test --release --test soak -- --nocapture
//!
//! It is a program of its own, since it counts the memory and the file descriptors of its process.
#![cfg(target_os = "linux")]

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tokio::time::timeout;
use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::{Body, BodyLimits, HttpsecClient};
use tower_httpsec::{HttpsecClientLayer, Identity, Trust};

mod call;
mod proxy;
mod server;

use call::Call;
use server::{Ledger, Server};

const ROUNDS: u64 = 10;
const IN_FLIGHT: usize = 32;
/// Far above what any machine needs. It turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

type Http = Client<HttpConnector, Body>;

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_altered_repeated_stuck_or_leaked() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let round_len = setting("SOAK_REQUESTS", 16_000) / ROUNDS;
    let seed = setting("SOAK_SEED", 1);

    let ledger = Arc::new(Ledger::new(round_len * ROUNDS));
    let server = Server::start(seed, ledger.clone()).await;
    let (origin, faults) = proxy::start(seed, server.address).await;
    let standard = || HttpsecClientLayer::new(identity("bob"), trust("alice"));
    // Its token is renewed under load as well.
    let sealed = HttpsecClientLayer::sealed(identity("bob"), trust("alice"))
        .pool_max_age(Duration::from_secs(1));
    let clients = [standard(), standard().cipher(true), sealed]
        .map(|layer| layer.body_limits(spooling()).layer(http_client()));

    let mut outcomes = BTreeMap::<String, u64>::new();
    let mut levels = Vec::new();
    for round in 0..ROUNDS {
        let calls = stream::iter(round * round_len..(round + 1) * round_len).map(|number| {
            if number % (round_len / 2).min(10_000) == 99 {
                server.restart();
            }
            let call = Call::new(seed, number);
            let client = clients[if call.is_sealed() {
                2
            } else {
                number as usize / 2 % 2
            }]
            .clone();
            tokio::spawn(make(call, client, origin.clone(), ledger.clone()))
        });
        let mut calls = calls.buffer_unordered(IN_FLIGHT);
        while let Some(outcome) = calls.next().await {
            *outcomes.entry(outcome.unwrap()).or_default() += 1;
        }
        levels.push(Level::now());
        println!("after round {round}: {:?}", levels[round as usize]);
    }
    println!("{outcomes:?}\n{:?}", faults.counts());

    assert_eq!((ledger.altered(), ledger.repeated()), (0, 0));
    // The faults did happen, and did not get in the way of most calls.
    assert!(faults.counts().iter().all(|(_, count)| *count > 0));
    assert!(
        ["standard", "sealed"]
            .iter()
            .all(|protocol| outcomes[&format!("{protocol} verified")] > round_len * ROUNDS / 4)
    );
    let settled = levels[2];
    let last = levels[ROUNDS as usize - 1];
    assert!(last.resident_kib < settled.resident_kib + (16 << 10));
    // Each call in flight may have a connection on both sides of the proxy, from each client.
    assert!(
        levels
            .iter()
            .all(|level| level.tasks.max(level.files) < 16 * IN_FLIGHT)
    );
}

/// How the call ended.
async fn make(
    call: Call,
    client: HttpsecClient<Http>,
    origin: String,
    ledger: Arc<Ledger>,
) -> String {
    let exchange = async {
        let (head, body) = client.oneshot(call.request(&origin)).await?.into_parts();
        let body = body.collect().await?;
        call.check_response(&head, body.trailers().cloned(), &body.to_bytes());
        assert!(ledger.has_run(&call));
        Ok::<_, tower_httpsec::httpsec::Error>(())
    };
    let patience = if call.is_impatient() {
        Duration::from_millis(2)
    } else {
        PATIENCE
    };
    let outcome = match timeout(patience, exchange).await {
        Ok(Ok(())) => "verified".to_owned(),
        Ok(Err(error)) => format!("{:?}", error.kind()),
        Err(_) if call.is_impatient() => "cancelled".into(),
        Err(_) => panic!("{call:?} hung"),
    };
    format!(
        "{} {outcome}",
        if call.is_sealed() {
            "sealed"
        } else {
            "standard"
        }
    )
}

#[derive(Clone, Copy, Debug)]
struct Level {
    resident_kib: usize,
    tasks: usize,
    files: usize,
}

impl Level {
    fn now() -> Self {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        Self {
            resident_kib: status
                .split("VmRSS:")
                .nth(1)
                .unwrap()
                .split_whitespace()
                .next()
                .unwrap()
                .parse()
                .unwrap(),
            tasks: tokio::runtime::Handle::current()
                .metrics()
                .num_alive_tasks(),
            files: std::fs::read_dir("/proc/self/fd").unwrap().count(),
        }
    }
}

fn identity(name: &str) -> Identity {
    Identity::from_files(
        format!("tests/vectors/{name}.key"),
        format!("tests/vectors/{name}.crt"),
    )
    .unwrap()
}

fn trust(name: &str) -> Trust {
    Trust::from_path(format!("tests/vectors/{name}.crt")).unwrap()
}

/// The large bodies go to files, and a share of the total that was not given back would soon show.
fn spooling() -> BodyLimits {
    BodyLimits::new()
        .memory_threshold(32 << 10)
        .max_total(16 << 20)
}

fn http_client() -> Http {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).build(connector)
}

/// The same number for the same arguments, in whatever order the tasks run.
fn draw(seed: u64, purpose: &str, number: u64) -> u64 {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

    BuildHasherDefault::<DefaultHasher>::new().hash_one((seed, purpose, number))
}
