//! Redis servers that are slow, hang up, or are not set up for us.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tower_httpsec::httpsec::tokens::{RedisTokenStore, SealingKey};
use tower_httpsec::httpsec::{Error, ErrorKind};

use crate::support::*;

async fn store(url: &str) -> Result<RedisTokenStore, Error> {
    RedisTokenStore::connect(url, SealingKey::from_secret(&[1; 32]).unwrap()).await
}

async fn wire(url: &str) -> Wire {
    Wire::to(server().token_store(store(url).await.unwrap()))
}

/// Sends one command, whose words are separated by spaces.
fn ask<T: redis::FromRedisValue>(redis: &Redis, line: &str) -> T {
    let mut connection = redis::Client::open(redis.url())
        .unwrap()
        .get_connection()
        .unwrap();
    redis::Cmd::new()
        .arg(line.split(' ').collect::<Vec<_>>())
        .query(&mut connection)
        .unwrap()
}

fn ask_all(nodes: &[Redis], line: &str) {
    for node in nodes {
        ask::<()>(node, line);
    }
}

/// Sets up a user that may do everything but what the ACL `rules` take away, and returns its URL.
fn user(nodes: &[Redis], rules: &str) -> String {
    let command = format!("ACL SETUSER u reset on >p ~httpsec:* +@all {rules}");
    ask_all(nodes, &command);
    nodes[0].url().replace("//", "//u:p@")
}

/// Starts a cluster whose nodes share the slots evenly.
async fn cluster(size: usize) -> Vec<Redis> {
    const SLOTS: usize = 16384;

    let mut nodes: Vec<Redis> = Vec::new();
    for at in 0..size {
        let bus = free_port().to_string();
        let node = Redis::start_on(
            free_port(),
            &["--cluster-enabled", "yes", "--cluster-port", &bus],
        )
        .await;
        let first = at * SLOTS / size;
        let last = (at + 1) * SLOTS / size - 1;
        ask::<()>(&node, &format!("CLUSTER ADDSLOTSRANGE {first} {last}"));
        ask_all(
            &nodes,
            &format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port),
        );
        nodes.push(node);
    }
    let is_up = |node| ask::<String>(node, "CLUSTER INFO").contains("cluster_state:ok");
    eventually(async || nodes.iter().all(is_up)).await;
    nodes
}

async fn survives_idleness_and_a_pause(nodes: &[Redis]) {
    let wire = wire(&user(nodes, "")).await;
    let client = client();
    wire.ping(&client).await.unwrap();

    // The servers close the idle connections of the store.
    ask_all(nodes, "CONFIG SET timeout 1");
    eventually(async || {
        nodes
            .iter()
            .all(|node| !ask::<String>(node, "CLIENT LIST").contains("user=u"))
    })
    .await;
    wire.ping(&client).await.unwrap();

    ask_all(nodes, "CONFIG SET hz 500");
    ask_all(nodes, "CLIENT PAUSE 750");
    wire.ping(&client).await.unwrap();
    assert_eq!(wire.initializations().len(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_closed_idle_connection_and_a_pause_fail_no_request() {
    survives_idleness_and_a_pause(&[Redis::start().await]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_is_known_without_cluster_info() {
    let nodes = cluster(2).await;
    let served = wire(&user(&nodes, "-cluster|info")).await;
    for _ in 0..20 {
        served.ping(&client()).await.unwrap();
    }
    fails(store(&user(&nodes, "-cluster")).await, "CLUSTER SLOTS");
    survives_idleness_and_a_pause(&nodes).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn unusual_set_ups_that_can_serve_still_start() {
    let lone_node = cluster(1).await;
    wire(&user(&lone_node, "-cluster"))
        .await
        .ping(&client())
        .await
        .unwrap();

    let old = [Redis::start_on(free_port(), &["--rename-command", "HELLO", ""]).await];
    wire(&old[0].url()).await.ping(&client()).await.unwrap();
    // The script is loaded by now.
    wire(&user(&old, "-script"))
        .await
        .ping(&client())
        .await
        .unwrap();

    wire(&format!("{}?protocol=resp3", lone_node[0].url()))
        .await
        .ping(&client())
        .await
        .unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_missing_command_fails_the_start_unless_only_eviction_needs_it() {
    let redis = [Redis::start().await];
    fails(store(&user(&redis, "-script")).await, "SCRIPT LOAD");
    for command in ["TIME", "ZADD", "EVALSHA", "HSET", "HGET", "PEXPIRE", "ZREM"] {
        let error = fails(store(&user(&redis, &format!("-{command}"))).await, command);
        assert_eq!(error.kind(), ErrorKind::Unavailable);
    }
    fails(
        store(&user(&redis, "resetkeys ~other:*")).await,
        "httpsec:*",
    );
    assert_eq!(ask::<u32>(&redis[0], "DBSIZE"), 0);

    let dir = Scratch::new();
    let log = std::fs::File::create(dir.path("log")).unwrap();
    let _logging =
        tracing::subscriber::set_default(tracing_subscriber::fmt().with_writer(log).finish());
    wire(&user(&redis, "-zrange -zscan"))
        .await
        .ping(&client())
        .await
        .unwrap();
    assert_has(
        std::fs::read_to_string(dir.path("log")).unwrap(),
        "does not allow ZRANGE, ZSCAN",
    );

    ask::<()>(&redis[0], "CONFIG SET requirepass secret");
    fails(store(&redis[0].url()).await, "NOAUTH");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_sentinel_fails_the_start() {
    let dir = Scratch::new();
    let port = free_port();
    let config = dir.write("sentinel.conf", format!("bind 127.0.0.1\nport {port}\n"));
    let mut command = Command::new("redis-server");
    let _sentinel = Process::listening(
        command
            .args([&config, "--sentinel"])
            .current_dir(dir.root()),
        port,
    )
    .await;
    fails(
        store(&format!("redis://127.0.0.1:{port}")).await,
        "names a Sentinel",
    );
}

/// Relays a connection to the Redis on `port`. Once `loses` is set, the next script is passed on,
/// and the relay hangs up in place of its answer.
async fn relay(mut near: TcpStream, port: u16, loses: Arc<AtomicBool>) -> std::io::Result<()> {
    let mut far = TcpStream::connect(("127.0.0.1", port)).await?;
    let mut up = [0; 8192];
    let mut down = [0; 8192];
    let mut is_doomed = false;
    loop {
        tokio::select! {
            Ok(len @ 1..) = near.read(&mut up) => {
                let runs_script = up[..len].windows(7).any(|word| word == b"EVALSHA");
                if runs_script && loses.swap(false, SeqCst) {
                    is_doomed = true;
                }
                far.write_all(&up[..len]).await?;
            }
            Ok(len @ 1..) = far.read(&mut down) => {
                if is_doomed {
                    return Ok(());
                }
                near.write_all(&down[..len]).await?;
            }
            else => return Ok(()),
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_advance_whose_answer_is_lost_lets_nothing_run() {
    let redis = Redis::start().await;
    let (listener, address) = listen().await;
    let loses = Arc::<AtomicBool>::default();
    let port = redis.port;
    let flag = loses.clone();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(relay(stream, port, flag.clone()));
        }
    });
    let runs = Counter::default();
    let store = store(&format!("redis://{address}")).await.unwrap();
    let wire = Wire::new(counting_echo(&runs).layer(server().token_store(store)));
    let request = wire.intercept(&client(), post(URL, "once")).await;
    loses.store(true, SeqCst);
    for _ in 0..2 {
        assert_eq!(
            wire.deliver(request.clone()).await.rejection(),
            Some(ErrorKind::BadCount)
        );
    }
    assert_eq!(runs.get(), 0);
}
