//! The client's arrangements: sharing, cancelling, retiring and resending.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::sync::Semaphore;
use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::{ErrorKind, Idempotent};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_calls_succeed_while_others_are_cancelled() {
    let slow_echo = async |body: Bytes| {
        tokio::time::sleep(Duration::from_millis(2)).await;
        body
    };
    let url = serve(Router::new().fallback(slow_echo).layer(server())).await;
    let client = client().cipher(true).layer(hyper_client());
    for _round in 0..3 {
        let calls = (0..400u64).map(|n| {
            let call = client.clone().oneshot(post(&url, n.to_string()));
            tokio::spawn(async move {
                let patience = Duration::from_millis(if n % 2 == 0 { 60_000 } else { n / 2 });
                match tokio::time::timeout(patience, call).await {
                    Ok(response) => assert_eq!(text(response.unwrap()).await, n.to_string()),
                    Err(_) => assert_eq!(n % 2, 1, "a patient call hung"),
                }
            })
        });
        join_all(calls).await.into_iter().for_each(Result::unwrap);
    }
}

#[tokio::test]
async fn callers_beyond_the_pool_wait() {
    let entered = Counter::default();
    let gate = Arc::new(Semaphore::new(0));
    let state = (entered.clone(), gate.clone());
    let handler = async move || {
        state.0.add();
        state.1.acquire().await.unwrap().forget();
    };
    let wire = Wire::new(Router::new().fallback(handler).layer(server()));
    let client = client().pool_size(3).layer(wire.clone());
    let calls: Vec<_> = (0..20)
        .map(|_| tokio::spawn(client.clone().oneshot(post(URL, ""))))
        .collect();
    eventually(async || entered.get() == 3).await;
    tokio::time::sleep(Duration::from_millis(100)).await;
    assert_eq!(entered.get(), 3);
    gate.add_permits(20);
    assert!(
        promptly(join_all(calls))
            .await
            .into_iter()
            .all(|call| call.unwrap().unwrap().status() == 200)
    );
    assert_eq!(wire.initializations().len(), 3);
}

#[tokio::test]
async fn the_count_is_spent_before_sending() {
    let wire = Wire::to(server());
    let client = client();
    wire.ping(&client).await.unwrap();
    let mut counts = Vec::new();
    for request in [
        get(URL),
        with_header(post(URL, "x"), "expect", "100-continue"),
        get(URL),
    ] {
        counts.push(directive(wire.intercept(&client, request).await.headers(), "count").unwrap());
    }
    assert_eq!(counts, ["3", "5", "8"]);
}

#[tokio::test]
async fn after_a_restart_only_harmless_requests_are_resent() {
    let runs = Counter::default();
    let wire = Wire::new(Router::new());
    let restart = || wire.replace_server(counting_echo(&runs).layer(server()));
    let put = http::Request::put(URL).body("again".into()).unwrap();
    for (client, request, is_resent) in [
        (client().cipher(true), put, true),
        (
            client(),
            with_extension(post(URL, "again"), Idempotent),
            true,
        ),
        (
            client().dangerous_resend_any_method(true),
            post(URL, "again"),
            true,
        ),
        (client(), post(URL, "again"), false),
    ] {
        restart();
        wire.ping(&client).await.unwrap();
        restart();
        let before = runs.get();
        let result = wire.send(&client, request).await;
        match is_resent {
            true => assert_eq!(text(result.unwrap()).await, "again"),
            false => assert_eq!(
                fails(result, "may or may not have run").kind(),
                ErrorKind::Challenged
            ),
        }
        assert_eq!(runs.get() - before, usize::from(is_resent));
        wire.ping(&client).await.unwrap();
    }
}

#[tokio::test]
async fn one_challenge_drops_every_arrangement_of_the_origin() {
    let barrier = Arc::new(tokio::sync::Barrier::new(4));
    let wire = Wire::new(
        Router::new()
            .fallback(async move || _ = barrier.wait().await)
            .layer(server()),
    );
    let client = client();
    promptly(join_all((0..4).map(|_| wire.send(&client, get(URL))))).await;
    wire.replace_server(echo().layer(server()));
    fails(wire.ping(&client).await, "does not know the token");
    wire.ping(&client).await.unwrap();
}

#[tokio::test]
async fn forged_challenges_run_a_get_three_times_and_a_post_once() {
    let runs = Counter::default();
    let wire = Wire::new(counting_echo(&runs).layer(server()));
    wire.on_response(|response| {
        if is_continuation(response.headers()) {
            *response.status_mut() = http::StatusCode::UNAUTHORIZED;
            response.headers_mut().insert(
                "www-authenticate",
                "httpsec/1.0 challenge, id=a".parse().unwrap(),
            );
        }
    });
    fails(wire.send(&client(), get(URL)).await, "sent three times");
    assert_eq!(runs.get(), 3);
    fails(wire.ping(&client()).await, "not sent again");
    assert_eq!(runs.get(), 4);
}

#[tokio::test(start_paused = true)]
async fn arrangements_retire_before_a_default_responder_forgets_them() {
    let wire = Wire::to(server());
    let client = client();
    for (minutes, initializations) in [(0, 1), (4, 1), (6, 2), (11, 3)] {
        tokio::time::advance(Duration::from_secs(minutes * 60)).await;
        wire.ping(&client).await.unwrap();
        assert_eq!(wire.initializations().len(), initializations);
    }
    for _ in 0..16 {
        tokio::time::advance(Duration::from_secs(4 * 60)).await;
        wire.ping(&client).await.unwrap();
    }
    assert_eq!(wire.initializations().len(), 4);
}

#[tokio::test]
async fn origins_do_not_share_arrangements() {
    let wire = Wire::to(server());
    let client = client();
    for url in [
        "http://a/",
        "http://a:81/",
        "https://a/",
        "http://b/",
        "http://a/other",
    ] {
        wire.send(&client, get(url)).await.unwrap();
    }
    assert_eq!(wire.initializations().len(), 4);
}

#[tokio::test]
async fn past_1024_origins_the_longest_unused_is_dropped() {
    let wire = Wire::to(server());
    let client = client();
    for origin in (0..=1024).chain([1024, 1, 0]) {
        wire.send(&client, get(format!("http://host{origin}/")))
            .await
            .unwrap();
    }
    assert_eq!(wire.initializations().len(), 1026);
}

#[tokio::test]
async fn past_1024_identities_at_an_origin_the_longest_unused_is_dropped() {
    let credentials = bob().credentials().unwrap().clone();
    let key = credentials.certificate().public_key().clone();
    let anyone = tower_httpsec::Trust::lookup(move |_| std::future::ready(Ok(vec![key.clone()])));
    let wire = Wire::to(tower_httpsec::HttpsecServerLayer::new(alice(), anyone));
    let client = client();
    for number in (0..=1024).chain([1024, 1, 0]) {
        let identity =
            tower_httpsec::Identity::with_id(id(&format!("bob{number}")), credentials.clone());
        wire.send(&client, with_extension(get(URL), identity.unwrap()))
            .await
            .unwrap();
    }
    assert_eq!(wire.initializations().len(), 1026);
}

#[tokio::test(start_paused = true)]
async fn a_burst_initializes_eight_at_a_time() {
    let offers = Counter::default();
    let counted = offers.clone();
    let client = client().layer(Router::new().fallback(async move || {
        counted.add();
        std::future::pending::<()>().await
    }));
    let burst = join_all((0..50).map(|_| client.clone().oneshot(get(URL))));
    tokio::time::timeout(Duration::from_secs(1), burst)
        .await
        .expect_err("the burst did not wait");
    assert_eq!(offers.get(), 8);
}
