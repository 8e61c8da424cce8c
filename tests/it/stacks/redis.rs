//! Replicas that share their tokens on Redis.

use std::process::Command;
use std::time::Duration;

use axum::Router;
use redis::Commands;
use tower_httpsec::httpsec::ErrorKind;
use tower_httpsec::httpsec::tokens::{
    Advance, Count, RedisTokenStore, SealingKey, Token, TokenLimits, TokenStore,
};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer};

use crate::support::*;

async fn store(redis: &Redis) -> RedisTokenStore {
    RedisTokenStore::connect(redis.url(), SealingKey::from_identity(&alice()).unwrap())
        .await
        .unwrap()
}

fn layer(store: RedisTokenStore) -> HttpsecServerLayer {
    HttpsecServerLayer::new(alice(), trusting(&bob()).or(trusting(&carol()))).token_store(store)
}

async fn replica(redis: &Redis, runs: &Counter) -> Router {
    counting_echo(runs).layer(layer(store(redis).await))
}

fn connect(redis: &Redis) -> redis::Connection {
    redis::Client::open(redis.url())
        .unwrap()
        .get_connection()
        .unwrap()
}

/// The key of each token.
fn records(connection: &mut redis::Connection) -> Vec<String> {
    connection
        .keys(format!("httpsec:{{*}}:{}", "[0-9a-f]".repeat(32)))
        .unwrap()
}

async fn replicas_act_as_one(first: &Redis, second: &Redis) {
    let runs = Counter::default();
    let one = Wire::new(replica(first, &runs).await);
    let two = Wire::new(replica(second, &runs).await);
    let clients: Vec<_> = (0..20).map(|_| client()).collect();
    for client in &clients {
        one.ping(client).await.unwrap();
        two.ping(client).await.unwrap();

        // One request is delivered to both replicas at once, and only one of them runs it.
        let request = one.intercept(client, post(URL, "once")).await;
        let race = [&one, &two]
            .map(|wire| (wire.clone(), request.clone()))
            .map(|(wire, request)| tokio::spawn(async move { wire.deliver(request).await }));
        let outcomes: Vec<_> = futures_util::future::join_all(race)
            .await
            .into_iter()
            .map(|seen| seen.unwrap().rejection())
            .collect();
        assert!(outcomes.contains(&None), "{outcomes:?}");
        assert!(
            outcomes.contains(&Some(ErrorKind::BadCount)),
            "{outcomes:?}"
        );
    }
    assert_eq!(runs.get(), 60);
    assert_eq!(two.initializations().len(), 0);

    // Tokens outlive a restart.
    one.replace_server(replica(first, &runs).await);
    one.ping(&clients[0]).await.unwrap();

    // Ending bob's tokens on one replica ends them everywhere, used or not, and leaves carol's.
    let carols = HttpsecClientLayer::new(carol(), trusting(&alice()));
    one.ping(&carols).await.unwrap();
    let unused = one.intercept(&client(), get(URL)).await;
    layer(store(second).await)
        .end_tokens(&id(BOB))
        .await
        .unwrap();
    for client in &clients {
        fails(one.ping(client).await, "does not know the token");
    }
    assert_eq!(
        one.deliver(unused).await.rejection(),
        Some(ErrorKind::UnknownToken)
    );
    two.ping(&carols).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server"]
async fn on_one_server() {
    let redis = Redis::start().await;
    replicas_act_as_one(&redis, &redis).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server and redis-cli"]
async fn on_a_cluster() {
    let mut nodes = Vec::new();
    for _ in 0..3 {
        let bus = free_port().to_string();
        let options = ["--cluster-enabled", "yes", "--cluster-port", &bus];
        nodes.push(Redis::start_on(free_port(), &options).await);
    }
    let addresses = nodes.iter().map(|node| format!("127.0.0.1:{}", node.port));
    run(Command::new("redis-cli")
        .args(["--cluster", "create"])
        .args(addresses)
        .arg("--cluster-yes"))
    .await;
    let is_up = |node| {
        redis::cmd("CLUSTER")
            .arg("INFO")
            .query::<String>(&mut connect(node))
            .unwrap()
            .contains("cluster_state:ok")
    };
    eventually(async || nodes.iter().all(is_up)).await;
    replicas_act_as_one(&nodes[0], &nodes[1]).await;
    crate::sealed::redis::sealed_replicas_act_as_one(&nodes[0], &nodes[1]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_reader_learns_nothing_and_a_writer_adds_nobody() {
    let redis = Redis::start().await;
    let runs = Counter::default();
    let wire = Wire::new(replica(&redis, &runs).await);
    let mut connection = connect(&redis);
    wire.ping(&client()).await.unwrap();
    let [key] = &records(&mut connection)[..] else {
        panic!("not one record")
    };
    let record: Vec<u8> = connection.hget(key, "record").unwrap();
    assert_eq!(record[0], 1);
    assert!(!record.windows(BOB.len()).any(|at| at == BOB.as_bytes()));
    for key in connection.keys::<_, Vec<String>>("*").unwrap() {
        assert!(
            (1..=600).contains(&connection.ttl::<_, i64>(&key).unwrap()),
            "{key} does not expire"
        );
    }

    // An attacker who can write to Redis runs a responder on it, with every secret but the sealing
    // key. The real responder must not accept its tokens.
    let own_key = SealingKey::from_secret(&[7; 32]).unwrap();
    let rogue = Wire::to(layer(
        RedisTokenStore::connect(redis.url(), own_key)
            .await
            .unwrap(),
    ));
    let request = rogue.intercept(&client(), get(URL)).await;
    assert_eq!(
        wire.deliver(request).await.rejection(),
        Some(ErrorKind::UnknownToken)
    );
    assert_eq!(runs.get(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn limits_and_wide_counts_hold() {
    let redis = Redis::start().await;
    let limits = TokenLimits::new().capacity(128).unused_capacity(64);
    let store = store(&redis).await.limits(limits);
    let mut connection = connect(&redis);
    let wire = Wire::to(layer(store.clone()));
    let working = client();
    wire.ping(&working).await.unwrap();
    let key = records(&mut connection).remove(0);
    let hex = &key.as_bytes()[key.len() - 32..];
    let token = Token::from_bytes(&data_encoding::HEXLOWER.decode(hex).unwrap()).unwrap();
    let arrangement = store.get(token).await.unwrap().unwrap();

    for _ in 0..1000 {
        store
            .insert(Token::generate(), arrangement.clone())
            .await
            .unwrap();
    }
    assert!(records(&mut connection).len() <= 65);
    wire.ping(&working).await.unwrap();

    for (count, expected) in [
        (4, Advance::Stale),
        (1 << 64, Advance::Advanced),
        (9, Advance::Stale),
        ((1 << 64) + 1, Advance::Stale),
        (u128::MAX - 1, Advance::Advanced),
    ] {
        let advance = store
            .advance(token, Count::new(count).unwrap())
            .await
            .unwrap();
        assert_eq!(advance, expected);
    }
    for token in (0..1000).map(|_| Token::generate()) {
        store.insert(token, arrangement.clone()).await.unwrap();
        assert_eq!(
            store.advance(token, Count::new(1).unwrap()).await.unwrap(),
            Advance::Advanced
        );
    }
    assert!(records(&mut connection).len() <= 128 + 64);

    let brief = store.limits(limits.max_age(Duration::from_millis(50)));
    let token = Token::generate();
    brief.insert(token, arrangement).await.unwrap();
    tokio::time::sleep(Duration::from_millis(100)).await;
    assert_eq!(
        brief.advance(token, Count::new(1).unwrap()).await.unwrap(),
        Advance::Unknown
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn with_redis_down_nobody_gets_in_and_service_resumes() {
    let mut redis = Redis::start().await;
    let runs = Counter::default();
    let wire = Wire::new(replica(&redis, &runs).await);
    let client = client();
    for is_frozen in [true, false] {
        wire.ping(&client).await.unwrap();
        let before = runs.get();
        redis
            .process
            .signal(if is_frozen { "STOP" } else { "KILL" });
        // First a continuation, then an initialization.
        for _ in 0..2 {
            assert_eq!(
                promptly(wire.ping(&client)).await.unwrap_err().kind(),
                ErrorKind::Unavailable
            );
            assert_eq!(wire.last().response.status(), 503);
            assert_eq!(runs.get(), before);
        }
        if is_frozen {
            redis.process.signal("CONT");
        } else {
            redis = Redis::start_on(redis.port, &[]).await;
        }
    }
    wire.ping(&client).await.unwrap();
    let result = RedisTokenStore::connect(
        format!("redis://127.0.0.1:{}", free_port()),
        SealingKey::from_secret(&[0; 32]).unwrap(),
    )
    .await;
    fails(result, "refused");
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_fails_the_start() {
    let (_silent, address) = listen().await;
    let key = SealingKey::from_identity(&alice()).unwrap();
    let connected = promptly(RedisTokenStore::connect(format!("redis://{address}"), key)).await;
    assert_eq!(
        fails(connected, "the token store failed").kind(),
        ErrorKind::Unavailable
    );
}
