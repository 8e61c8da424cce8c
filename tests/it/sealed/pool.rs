//! One token for all calls: its lanes, its renewal, and sending again.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Barrier;
use tokio::time::sleep;
use tower_httpsec::httpsec::tokens::TokenLimits;
use tower_httpsec::httpsec::{BodyLimits, Idempotent};

use super::*;

fn lane(request: &Request<Bytes>) -> u16 {
    u16::from_be_bytes(
        sealed_message(request.headers()).unwrap()[17..19]
            .try_into()
            .unwrap(),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_calls_run_at_once_after_one_handshake() {
    let all_here = Arc::new(Barrier::new(200));
    let offers = Counter::default();
    let app = Router::new()
        .fallback(move || async move { all_here.wait().await.is_leader().to_string() });
    let url = serve(counting_offers(app.layer(sealed_server()), &offers)).await;
    let client = sealed_client().layer(hyper_client());
    let calls = (0..200).map(|_| tokio::spawn(client.clone().oneshot(post(&url, "x"))));
    assert!(
        promptly(join_all(calls))
            .await
            .into_iter()
            .all(|response| response.unwrap().unwrap().status() == 200)
    );
    assert_eq!(offers.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_lowest_free_lane_is_taken_and_callers_past_1024_wait() {
    let app = Router::new().fallback(async || sleep(Duration::from_secs(1)).await);
    let wire = Wire::new(app.layer(sealed_server()));
    let client = sealed_client();
    let start = tokio::time::Instant::now();
    for response in join_all((0..1025).map(|_| wire.send(&client, post(URL, "x")))).await {
        response.unwrap();
    }
    assert_eq!((start.elapsed().as_secs(), wire.offers()), (2, 1));
    assert_eq!(
        wire.log()[1..].iter().map(|seen| lane(&seen.request)).max(),
        Some(1023)
    );
    wire.send(&client, get(URL)).await.unwrap();
    assert_eq!(lane(&wire.last().request), 0);
}

#[tokio::test]
async fn a_held_request_runs_late_once_until_its_lane_carries_another() {
    let wire = Wire::to(sealed_server());
    let client = sealed_client();
    let first = wire.intercept(&client, get(URL)).await;
    let second = wire.intercept(&client, get(URL)).await;
    assert_eq!(
        (
            lane(&first),
            lane(&second),
            wire.deliver(second).await.rejection()
        ),
        (0, 0, None)
    );
    assert_eq!(
        wire.deliver(first).await.rejection(),
        Some(ErrorKind::BadCount)
    );
}

#[tokio::test]
async fn the_proof_rides_until_a_response_opens_and_salts_are_fresh() {
    let wire = Wire::to(sealed_server());
    let client = sealed_client();
    let held = wire.intercept(&client, post(URL, "ping")).await;
    for _ in 0..2 {
        wire.ping(&client).await.unwrap();
    }
    let log = wire.log();
    let [held, first, second] = [&held, &log[1].request, &log[2].request]
        .map(|sent| sealed_message(sent.headers()).unwrap());
    assert_eq!(
        (held.len(), first.len()),
        (second.len() + 64, second.len() + 64)
    );
    assert_ne!(first[27..39], second[27..39]);
    let [first, second] = [1, 2].map(|at| sealed_message(log[at].response.headers()).unwrap());
    assert_ne!(first[1..13], second[1..13]);
}

#[tokio::test(start_paused = true)]
async fn renewing_under_load_fails_no_call_and_cuts_no_stream() {
    let offers = Counter::default();
    let lives = TokenLimits::new().max_age(Duration::from_secs(20));
    let app = mirror().route(
        "/slow",
        axum::routing::any(async || sleep(Duration::from_millis(700)).await),
    );
    let client = sealed_client().pool_max_age(Duration::from_secs(10));
    let client = client.layer(counting_offers(
        app.layer(sealed_server().token_limits(lives)),
        &offers,
    ));
    let (feed, body) = Feed::new();
    let mut stream = client
        .clone()
        .oneshot(post(URL, body))
        .await
        .unwrap()
        .into_body();
    let caller = async |number: u64| {
        sleep(Duration::from_millis(number * 13)).await;
        for _ in 0..78 {
            assert_eq!(
                client
                    .clone()
                    .oneshot(post(format!("http://{ALICE}/slow"), "x"))
                    .await
                    .unwrap()
                    .status(),
                200
            );
        }
    };
    join_all((0..32).map(caller)).await;
    feed.data("still open");
    assert_eq!(
        (next(&mut stream).await, offers.get()),
        ("still open".into(), 6)
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_retires_before_a_default_responder_forgets_it() {
    let wire = Wire::to(sealed_server());
    let client = sealed_client();
    // The responder has seen no request, and keeps the token for a minute.
    wire.intercept(&client, get(URL)).await;
    for (pause, offers) in [(61, 2), (299, 2), (299, 2), (301, 3)] {
        sleep(Duration::from_secs(pause)).await;
        wire.ping(&client).await.unwrap();
        assert_eq!(wire.offers(), offers);
    }
}

#[tokio::test]
async fn after_a_restart_all_callers_share_one_handshake() {
    let wire = Wire::to(sealed_server());
    let client = sealed_client();
    wire.ping(&client).await.unwrap();
    wire.replace_server(echo().layer(sealed_server()));
    let held = wire.clone();
    let slow = client.layer(tower::service_fn(move |request| {
        let wire = held.clone();
        async move {
            tokio::task::yield_now().await;
            wire.oneshot(request).await
        }
    }));
    let responses = join_all((0..50).map(|_| slow.clone().oneshot(get(URL)))).await;
    assert!(responses.iter().all(Result::is_ok));
    assert_eq!((wire.offers(), wire.log().len()), (2, 2 + 50 + 1 + 50));

    // The callers also share a handshake that fails.
    wire.replace_server(echo().layer(HttpsecServerLayer::sealed(
        PEERS[0].clone(),
        trusting(&carol()),
    )));
    for response in join_all((0..50).map(|_| slow.clone().oneshot(get(URL)))).await {
        assert!(fails(response, "it may not trust bob.example.com").may_have_run());
    }
    assert_eq!(wire.offers(), 3);
}

#[tokio::test]
async fn forged_refusals_run_an_idempotent_request_three_times_and_another_once() {
    let put = |body| Request::put(URL).body(body).unwrap();
    let keyed = || with_header(post(URL, "x"), "idempotency-key", "7");
    let keeping = || sealed_client().body_limits(BodyLimits::new().memory_threshold(1000));
    for (client, request, sends) in [
        (sealed_client(), get(URL), 3),
        (sealed_client(), post(URL, "x"), 1),
        (
            sealed_client(),
            with_extension(post(URL, "x"), Idempotent),
            3,
        ),
        (
            sealed_client().dangerous_resend_any_method(true),
            post(URL, "x"),
            3,
        ),
        (sealed_client(), keyed(), 1),
        (
            sealed_client().resend_with_idempotency_key(true),
            keyed(),
            3,
        ),
        (
            sealed_client().resend_with_idempotency_key(true),
            post(URL, "x"),
            1,
        ),
        (keeping(), put(chunked(&noise(500), 100)), 3),
        (
            keeping(),
            put(Body::new(http_body_util::Full::new(Bytes::from(noise(
                5000,
            ))))),
            3,
        ),
        (keeping(), put(chunked(&noise(5000), 100)), 1),
    ] {
        let runs = Counter::default();
        let wire = Wire::new(counting_echo(&runs).layer(sealed_server()));
        wire.on_response(|response| {
            if is_continuation(response.headers()) {
                *response = Response::builder().status(401).body(Bytes::new()).unwrap();
            }
        });
        let error = fails(wire.send(&client, request).await, "may or may not have run");
        assert_eq!(
            (error.kind(), error.may_have_run(), runs.get()),
            (ErrorKind::Challenged, true, sends)
        );
        wire.on_response(|_| {});
        wire.ping(&client).await.unwrap();
    }
}

#[tokio::test]
async fn a_stream_that_is_sent_again_is_whole() {
    let wire = Wire::to(sealed_server());
    let client = sealed_client();
    wire.ping(&client).await.unwrap();
    wire.replace_server(mirror().layer(sealed_server()));
    let (feed, body) = Feed::new();
    feed.data("one ").data("two").trailers("x-sum", "1");
    let response = wire
        .send(&client, Request::put(URL).body(body).unwrap())
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert_eq!(
        (
            response.trailers().unwrap().len(),
            response.to_bytes(),
            wire.offers()
        ),
        (1, "one two".into(), 2)
    );

    // The request is refused after its body's first piece, while the rest is still to come.
    let app = mirror().layer(sealed_server());
    let is_first = Counter::default();
    let refusing = client.layer(tower::service_fn(move |mut request: Request<Body>| {
        let app = app.clone();
        let is_first = is_first.add() == 0;
        async move {
            if is_first {
                next(request.body_mut()).await;
            }
            app.oneshot(request).await
        }
    }));
    let (feed, body) = Feed::new();
    feed.data("one ");
    let response = refusing
        .oneshot(Request::put(URL).body(body).unwrap())
        .await
        .unwrap();
    feed.data("two");
    drop(feed);
    assert_eq!(text(response).await, "one two");
}

#[tokio::test(start_paused = true)]
async fn a_handshake_has_a_time_limit_and_a_queue() {
    let silent = tower::service_fn(|_| std::future::pending::<Result<Response<Body>, BoxError>>());
    let error = fails(
        sealed_client().layer(silent).oneshot(get(URL)).await,
        "took over 30s",
    );
    assert_eq!(
        (error.kind(), error.may_have_run()),
        (ErrorKind::Timeout, false)
    );

    let wire = Wire::to(sealed_server().initialization_queue(0));
    assert_eq!(
        fails(wire.ping(&sealed_client()).await, "overloaded").kind(),
        ErrorKind::Unavailable
    );
    assert_eq!(
        (
            wire.last().response.status().as_u16(),
            wire.last().response.headers()["retry-after"].as_bytes()
        ),
        (503, &b"1"[..])
    );
}

#[tokio::test]
async fn a_flood_of_offers_ends_only_unused_tokens() {
    let layer = sealed_server().token_limits(TokenLimits::new().unused_capacity(2));
    let wire = Wire::to(layer.clone());
    let client = sealed_client();
    wire.ping(&client).await.unwrap();
    let waiting = wire.intercept(&sealed_client(), get(URL)).await;
    for _ in 0..3 {
        wire.deliver(wire.log()[0].request.clone()).await;
    }
    assert_eq!(
        wire.deliver(waiting).await.rejection(),
        Some(ErrorKind::UnknownToken)
    );
    wire.ping(&client).await.unwrap();
    assert_eq!(layer.working_tokens().await.unwrap(), Some(1));
}

#[tokio::test]
async fn a_request_that_found_no_connection_has_not_run() {
    for client in [client(), sealed_client()] {
        let url = format!("http://127.0.0.1:{}/", free_port());
        let app = echo().layer(
            HttpsecServerLayer::sealed(alice(), trusting(&bob()).or(trusting(&PEERS[1])))
                .allow_standard(true),
        );
        client.replace_trust(trusting(&alice()));
        client.layer(app).oneshot(get(&url)).await.unwrap();
        assert!(
            !fails(
                client.layer(hyper_client()).oneshot(post(&url, "x")).await,
                "refused"
            )
            .may_have_run()
        );
    }
}
