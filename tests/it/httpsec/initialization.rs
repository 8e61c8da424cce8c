//! The handshake: its refusals, its fallback and its limits.

use std::time::Duration;

use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::{Body, ErrorKind as Kind, Group};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Trust};

use crate::support::*;

#[tokio::test]
async fn falls_back_to_group_14_and_remembers() {
    let layer = server().groups([Group::Modp14]);
    let wire = Wire::to(layer.clone());
    let client = client();
    wire.ping(&client).await.unwrap();
    layer.end_tokens(&id(BOB)).await.unwrap();
    wire.send(&client, get(URL)).await.unwrap();
    assert_eq!(
        wire.initializations(),
        ["x25519", "rfc3526#14", "rfc3526#14"]
    );
}

#[tokio::test]
async fn groups_17_and_18_are_opt_in() {
    let wire = Wire::to(server());
    fails(
        wire.ping(&client().groups([Group::Modp17, Group::Modp18]))
            .await,
        "does not accept the group",
    );
    assert_eq!(
        Vec::from_iter(wire.log().iter().map(Seen::rejection)),
        [Some(Kind::Unsupported); 2]
    );
}

#[tokio::test]
async fn an_invalid_request_gets_400_and_no_header() {
    let zeros = "A".repeat(43) + "=";
    for (name, value, kind) in [
        ("dh", Some(zeros), Kind::BadKeyExchange),
        ("dh", Some("a:b".into()), Kind::Malformed),
        ("nonce", Some("AAAA".into()), Kind::Malformed),
        ("nonce", None, Kind::Malformed),
        ("group", Some("rfc3526#5".into()), Kind::Unsupported),
        ("url", Some(format!("{URL}/elsewhere")), Kind::UrlMismatch),
        ("id", Some(CAROL.into()), Kind::UntrustedPeer),
        ("id", Some("x".repeat(256)), Kind::Malformed),
        (
            "certificate",
            Some("data:application/x-x509-user-cert;base64,MAA=".into()),
            Kind::Malformed,
        ),
    ] {
        let wire = Wire::to(server());
        wire.on_request(move |request| {
            set_directive(request.headers_mut(), name, value.as_deref())
        });
        assert_eq!(
            fails(wire.ping(&client()).await, "the request was not sent").kind(),
            Kind::Refused
        );
        let seen = wire.last();
        assert_eq!(
            (seen.response.status().as_u16(), seen.rejection()),
            (400, Some(kind)),
            "{name}"
        );
        assert!(!seen.response.headers().contains_key("www-authenticate"));
    }
}

#[tokio::test]
async fn the_signature_covers_both_messages() {
    for (name, in_request) in [
        ("nonce", true),
        ("dh", true),
        ("dh", false),
        ("token", false),
        ("auth", false),
        ("signature", false),
    ] {
        let wire = Wire::to(server());
        match in_request {
            true => wire.on_request(move |request| damage_directive(request.headers_mut(), name)),
            false => {
                wire.on_response(move |response| damage_directive(response.headers_mut(), name))
            }
        }
        assert_eq!(
            fails(
                wire.ping(&client()).await,
                "is not signed by the key of alice"
            )
            .kind(),
            Kind::BadKeyExchange
        );
        assert_eq!(wire.log().len(), 1, "the request was sent");
    }
}

#[tokio::test]
async fn errors_name_the_key_that_was_presented_and_the_one_expected() {
    let real = alice().fingerprint();
    let false_key = carol().fingerprint();
    let wire = Wire::to(HttpsecServerLayer::new(impostor(ALICE), trusting(&bob())));
    let error = fails(
        wire.ping(&client()).await,
        &format!("{ALICE} presented key {false_key}, expected {real}"),
    );
    assert_eq!(error.kind(), Kind::UntrustedPeer);

    let wire = Wire::to(server());
    fails(
        wire.ping(&HttpsecClientLayer::new(impostor(BOB), trusting(&alice())))
            .await,
        &format!("may not trust {BOB} with key {false_key}"),
    );
    assert_has(
        wire.last().reason(),
        &format!(
            "{BOB} presented key {false_key}, expected {}",
            bob().fingerprint()
        ),
    );
}

#[tokio::test]
async fn a_server_without_httpsec_sees_only_an_empty_head() {
    let wire = Wire::new(echo());
    let request = with_header(post(URL, "secret"), "cookie", "secret");
    assert_eq!(
        fails(wire.send(&client(), request).await, "not behind HTTPsec").kind(),
        Kind::Unprotected
    );
    let [Seen { request, .. }] = &wire.log()[..] else {
        panic!("more than one request")
    };
    assert_eq!(request.method(), "HEAD");
    assert!(request.body().is_empty());
    assert!(!request.headers().contains_key("cookie"));
}

#[tokio::test]
async fn a_full_queue_gets_503_and_working_peers_go_on() {
    let lookups = Counter::default();
    let counted = lookups.clone();
    let stuck = Trust::lookup(move |_| {
        counted.add();
        std::future::pending()
    });
    let wire = Wire::to(
        HttpsecServerLayer::new(alice(), trusting(&bob()).or(stuck)).initialization_queue(2),
    );
    let working = client();
    wire.ping(&working).await.unwrap();
    for _ in 0..2 {
        tokio::spawn(
            HttpsecClientLayer::new(carol(), trusting(&alice()))
                .layer(wire.clone())
                .oneshot(get(URL)),
        );
    }
    eventually(async || lookups.get() == 2).await;

    assert_eq!(
        fails(wire.ping(&client()).await, "overloaded").kind(),
        Kind::Unavailable
    );
    let seen = wire.last();
    assert_eq!(
        (seen.response.status().as_u16(), seen.rejection()),
        (503, Some(Kind::Overloaded))
    );
    assert!(seen.response.headers().contains_key("retry-after"));
    wire.ping(&working).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_silent_responder_times_out() {
    let silent = tower::service_fn(|_| {
        std::future::pending::<Result<http::Response<Body>, std::convert::Infallible>>()
    });
    assert_eq!(
        fails(
            client().layer(silent).oneshot(get(URL)).await,
            "took over 30s"
        )
        .kind(),
        Kind::Timeout
    );
    let impatient = client().initialization_timeout(Duration::from_secs(2));
    fails(
        impatient.layer(silent).oneshot(get(URL)).await,
        "took over 2s",
    );
}

#[tokio::test]
async fn each_initialization_has_fresh_values() {
    let wire = Wire::to(server());
    wire.ping(&client())
        .await
        .and(wire.ping(&client()).await)
        .unwrap();
    let [first, _, second, _] = &wire.log()[..] else {
        panic!("expected two initializations")
    };
    // The same request, sent again, still gets fresh values from the responder.
    let again = wire.deliver(first.request.clone()).await;
    for name in ["nonce", "dh"] {
        assert_ne!(
            directive(first.request.headers(), name),
            directive(second.request.headers(), name)
        );
    }
    for name in ["dh", "auth", "token"] {
        assert_ne!(
            directive(first.response.headers(), name).unwrap(),
            directive(again.response.headers(), name).unwrap()
        );
    }
}
