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

/// The URL of a user that may do everything, but for `rules`.
fn user(nodes: &[Redis], rules: &str) -> String {
    nodes.iter().for_each(|node| {
        ask(
            node,
            &format!("ACL SETUSER u reset on >p ~httpsec:* +@all {rules}"),
        )
    });
    nodes[0].url().replace("//", "//u:p@")
}

async fn cluster(size: usize) -> Vec<Redis> {
    let mut nodes: Vec<Redis> = Vec::new();
    for at in 0..size {
        let bus = free_port().to_string();
        let node = Redis::start_on(
            free_port(),
            &["--cluster-enabled", "yes", "--cluster-port", &bus],
        )
        .await;
        let slots = [at * 16384 / size, (at + 1) * 16384 / size - 1];
        ask::<()>(
            &node,
            &format!("CLUSTER ADDSLOTSRANGE {} {}", slots[0], slots[1]),
        );
        nodes.iter().for_each(|other| {
            ask(
                other,
                &format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port),
            )
        });
        nodes.push(node);
    }
    let is_up = |node| ask::<String>(node, "CLUSTER INFO").contains("cluster_state:ok");
    eventually(async || nodes.iter().all(is_up)).await;
    nodes
}

async fn survives_idleness_and_a_pause(nodes: &[Redis]) {
    let (wire, client) = (wire(&user(nodes, "")).await, client());
    wire.ping(&client).await.unwrap();
    nodes
        .iter()
        .for_each(|node| ask(node, "CONFIG SET timeout 1"));
    eventually(async || {
        nodes
            .iter()
            .all(|node| !ask::<String>(node, "CLIENT LIST").contains("user=u"))
    })
    .await;
    wire.ping(&client).await.unwrap();

    nodes.iter().for_each(|node| ask(node, "CONFIG SET hz 500"));
    nodes.iter().for_each(|node| ask(node, "CLIENT PAUSE 750"));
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
    let (dir, port) = (Scratch::new(), free_port());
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

/// While `loses` is set, it passes a script on, and hangs up in place of the answer.
async fn relay(mut near: TcpStream, port: u16, loses: Arc<AtomicBool>) -> std::io::Result<()> {
    let mut far = TcpStream::connect(("127.0.0.1", port)).await?;
    let (mut up, mut down, mut is_doomed) = ([0; 8192], [0; 8192], false);
    loop {
        tokio::select! {
            Ok(len @ 1..) = near.read(&mut up) => {
                is_doomed |= up[..len].windows(7).any(|word| word == b"EVALSHA") && loses.swap(false, SeqCst);
                far.write_all(&up[..len]).await?;
            }
            Ok(len @ 1..) = far.read(&mut down) => match is_doomed {
                true => return Ok(()),
                false => near.write_all(&down[..len]).await?,
            },
            else => return Ok(()),
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_advance_whose_answer_is_lost_lets_nothing_run() {
    let (redis, (listener, address), loses) = (
        Redis::start().await,
        listen().await,
        Arc::<AtomicBool>::default(),
    );
    let (port, flag) = (redis.port, loses.clone());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(relay(stream, port, flag.clone()));
        }
    });
    let (runs, store) = (
        Counter::default(),
        store(&format!("redis://{address}")).await.unwrap(),
    );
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
