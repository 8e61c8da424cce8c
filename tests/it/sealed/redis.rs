//! Sealed tokens on Redis.

use ::redis::Commands;
use futures_util::future::join_all;
use tower_httpsec::httpsec::tokens::{
    Advance, LaneCount, RedisTokenStore, SealingKey, Token, TokenLimits, TokenStore,
};

use super::*;

async fn store(redis: &Redis) -> RedisTokenStore {
    RedisTokenStore::connect(redis.url(), SealingKey::from_identity(&PEERS[0]).unwrap())
        .await
        .unwrap()
}

async fn replica(redis: &Redis, runs: &Counter) -> (Wire, HttpsecServerLayer) {
    let layer = sealed_server().token_store(store(redis).await);
    (Wire::new(counting_echo(runs).layer(layer.clone())), layer)
}

fn connect(redis: &Redis) -> ::redis::Connection {
    ::redis::Client::open(redis.url())
        .unwrap()
        .get_connection()
        .unwrap()
}

fn token(request: &Request<Bytes>) -> Token {
    Token::from_bytes(&sealed_message(request.headers()).unwrap()[1..17]).unwrap()
}

fn key(token: Token) -> String {
    format!(
        "httpsec:{{{}}}:{}",
        token.as_bytes()[0] % 64,
        data_encoding::HEXLOWER.encode(token.as_bytes())
    )
}

pub(crate) async fn sealed_replicas_act_as_one(first: &Redis, second: &Redis) {
    let runs = Counter::default();
    let (one, layer) = replica(first, &runs).await;
    let (two, _) = replica(second, &runs).await;
    layer.end_tokens(&id(BOB)).await.unwrap();
    let before = layer.working_tokens().await.unwrap().unwrap();
    let clients: Vec<_> = (0..8).map(|_| sealed_client()).collect();
    for client in &clients {
        // The copies race within a replica's batch, and between the replicas.
        let request = one.intercept(client, post(URL, "once")).await;
        let seen =
            join_all([&one, &one, &two, &two].map(|wire| wire.deliver(request.clone()))).await;
        assert_eq!(
            seen.iter()
                .filter(|seen| seen.rejection() == Some(ErrorKind::BadCount))
                .count(),
            3
        );
        assert!(
            join_all((0..20).map(|at| [&one, &two][at % 2].ping(client)))
                .await
                .iter()
                .all(Result::is_ok)
        );
    }
    assert_eq!(
        (
            runs.get(),
            two.offers(),
            layer.working_tokens().await.unwrap()
        ),
        (8 * 21, 0, Some(before + 8))
    );

    // The other replica has the keys in its cache, and its advance finds the token gone.
    layer.end_tokens(&id(BOB)).await.unwrap();
    fails(two.ping(&clients[0]).await, "does not know the token");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn replicas_share_tokens_and_run_each_request_once() {
    let redis = Redis::start().await;
    sealed_replicas_act_as_one(&redis, &redis).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_writer_cannot_mark_a_token_as_proven() {
    let redis = Redis::start().await;
    let runs = Counter::default();
    let client = sealed_client();
    let wire = replica(&redis, &runs).await.0;
    let mut connection = connect(&redis);
    let record = |connection: &mut ::redis::Connection, token| {
        connection
            .hget::<_, _, Vec<u8>>(key(token), "record")
            .unwrap()
    };
    let first = wire.intercept(&client, get(URL)).await;
    let token = token(&first);
    let unproven = record(&mut connection, token);
    // A replica from before sealed HTTPsec opens only format 1, so it treats this token as unknown.
    assert_eq!(unproven[0], 2);
    wire.ping(&client).await.unwrap();
    assert_ne!(record(&mut connection, token), unproven);

    // These requests have no proof. Once the unproven record is put back, the counts still show the
    // token in use, which must not pass for a proof.
    let second = wire.intercept(&client, get(URL)).await;
    let third = wire.intercept(&client, get(URL)).await;
    connection
        .hset::<_, _, _, ()>(key(token), "record", &unproven)
        .unwrap();
    let fresh = replica(&redis, &runs).await.0;
    assert_eq!(
        fresh.deliver(second).await.rejection(),
        Some(ErrorKind::BadKeyExchange)
    );

    // A proven record is bound to its token, so another token's cannot be copied in.
    wire.ping(&sealed_client()).await.unwrap();
    let others = record(&mut connection, self::token(&wire.last().request));
    connection
        .hset::<_, _, _, ()>(key(token), "record", others)
        .unwrap();
    assert_eq!(
        (fresh.deliver(third).await.rejection(), runs.get()),
        (Some(ErrorKind::UnknownToken), 2)
    );
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn lanes_are_apart_counts_are_exact_and_only_used_lanes_are_kept() {
    let redis = Redis::start().await;
    let runs = Counter::default();
    let wire = replica(&redis, &runs).await.0;
    let store = store(&redis).await;
    let token = token(&wire.intercept(&sealed_client(), get(URL)).await);
    let advance = async |(lane, count)| {
        store
            .advance_lane(token, LaneCount::new(lane, count).unwrap(), None)
            .await
            .unwrap()
    };
    let top = (1 << 53) - 1;
    let steps = [
        (5, top - 1),
        (5, top - 1),
        (5, top),
        (1023, 10),
        (1023, 9),
        (0, 1),
    ];
    let new = |outcomes: Vec<Advance>| {
        Vec::from_iter(
            outcomes
                .into_iter()
                .map(|outcome| outcome == Advance::Advanced),
        )
    };
    assert_eq!(
        new(join_all(steps.map(advance)).await),
        [true, false, true, true, false, true]
    );
    // An insert that comes twice changes nothing.
    store
        .insert(token, store.get(token).await.unwrap().unwrap())
        .await
        .unwrap();
    assert_eq!(
        connect(&redis)
            .hget::<_, _, String>(key(token), "count")
            .unwrap(),
        "0"
    );
    assert_eq!(new(join_all(steps.map(advance)).await), [false; 6]);
    assert_eq!(connect(&redis).hlen::<_, usize>(key(token)).unwrap(), 5 + 3);
    // These are more requests than fit one batch.
    assert_eq!(
        new(join_all((0..1000).map(|lane| advance((lane + 6, 1)))).await),
        [true; 1000]
    );
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_request_takes_one_round_trip_and_those_that_come_together_share_it() {
    let redis = Redis::start().await;
    let layer = HttpsecServerLayer::sealed(alice(), trusting(&bob())).allow_standard(true);
    let wire = Wire::to(layer.token_store(store(&redis).await));
    let mut connection = connect(&redis);
    let mut scripts_and_reads = || {
        let stats: String = ::redis::cmd("INFO")
            .arg("commandstats")
            .query(&mut connection)
            .unwrap();
        ::redis::cmd("CONFIG")
            .arg("RESETSTAT")
            .exec(&mut connection)
            .unwrap();
        ["evalsha", "hmget"].map(|name| {
            let calls = stats
                .split(&format!("cmdstat_{name}:calls="))
                .nth(1)
                .and_then(|rest| rest.split(',').next());
            calls.unwrap().parse::<u32>().unwrap()
        })
    };
    let sealed = HttpsecClientLayer::sealed(bob(), trusting(&alice()));
    for client in [&client(), &sealed] {
        for _ in 0..2 {
            wire.ping(client).await.unwrap();
        }
        scripts_and_reads();
        for _ in 0..10 {
            wire.ping(client).await.unwrap();
        }
        // The keys are cached, so the only reads are those that the scripts make.
        assert_eq!(scripts_and_reads(), [10, 10]);
    }
    assert!(
        join_all((0..32).map(|_| wire.ping(&sealed)))
            .await
            .iter()
            .all(Result::is_ok)
    );
    assert_eq!(scripts_and_reads(), [1, 1]);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_replaced_token_ends_on_every_replica() {
    use super::replaced::{Register, held_bodies_never_run_late, held_writes_never_run_late};

    let redis = Redis::start().await;
    let first = Register::behind(sealed_server().token_store(store(&redis).await));
    let second = Register::behind(sealed_server().token_store(store(&redis).await));
    held_writes_never_run_late(&first, &second).await;
    held_bodies_never_run_late(&first).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn whoever_holds_most_loses_first_and_lanes_count_as_bytes() {
    let redis = Redis::start().await;
    let store = store(&redis)
        .await
        .limits(TokenLimits::new().capacity(64 * 200));
    // This store counts each lane as 64 bytes.
    super::capacity::check_fairness(&store, 200, 17).await;
    store.remove_peer(&id(CAROL)).await.unwrap();
    assert_eq!(
        connect(&redis)
            .zcard::<_, usize>("httpsec:{0}:extra")
            .unwrap(),
        0
    );
}
