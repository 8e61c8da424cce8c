//! The ways in which a certificate reaches the other end.

use std::time::Duration;

use axum::Router;
use axum::response::Redirect;
use axum::routing::get as on_get;
use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::{
    CertificateDelivery as Delivery, CertificateFetcher, ErrorKind, Group,
};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Trust};

use crate::support::*;

/// A trust that knows only a fingerprint, and so needs the peer's certificate to be delivered.
fn by_fingerprint(peer: &Identity) -> Trust {
    Trust::fingerprint(peer.id().clone(), peer.fingerprint())
}

#[tokio::test]
async fn by_prior_knowledge_in_the_header_or_as_the_body() {
    for (delivery, start) in [
        (Delivery::PriorKnowledge, None),
        (Delivery::DataUri, Some("data:")),
        (Delivery::EntityBody, Some("this:")),
    ] {
        let trust = if start.is_some() {
            by_fingerprint
        } else {
            trusting
        };
        let wire = Wire::to(HttpsecServerLayer::new(
            alice().certificate_delivery(delivery.clone()),
            trust(&bob()),
        ));
        wire.ping(&HttpsecClientLayer::new(
            bob().certificate_delivery(delivery),
            trust(&alice()),
        ))
        .await
        .unwrap();
        let Seen { request, response } = &wire.log()[0];
        for headers in [request.headers(), response.headers()] {
            assert_eq!(
                directive(headers, "certificate")
                    .as_ref()
                    .map(|value| &value[..5]),
                start
            );
        }
    }
}

#[tokio::test]
async fn the_answer_to_head_has_no_body_to_carry_one() {
    let wire = Wire::to(HttpsecServerLayer::new(
        alice().certificate_delivery(Delivery::EntityBody),
        trusting(&bob()),
    ));
    wire.ping(&HttpsecClientLayer::new(bob(), by_fingerprint(&alice())))
        .await
        .unwrap();
    assert!(
        directive(wire.log()[0].response.headers(), "certificate")
            .unwrap()
            .starts_with("data:")
    );
}

#[tokio::test(start_paused = true)]
async fn a_certificate_in_the_body_has_limits() {
    let wire = Wire::to(server());
    wire.ping(&HttpsecClientLayer::new(
        bob().certificate_delivery(Delivery::EntityBody),
        trusting(&alice()),
    ))
    .await
    .unwrap();
    let (head, _) = wire.log().remove(0).request.into_parts();
    let nine = bob().certificate().to_pem().repeat(9);
    for (body, status, cause) in [
        (vec![0; (16 << 10) + 1].into(), 413, "limit of 16384 bytes"),
        (nine.into(), 400, "9 certificates, expected 1 to 8"),
        (stalling("-----BEGIN"), 408, "took over 10s"),
    ] {
        let response = server()
            .layer(echo())
            .oneshot(http::Request::from_parts(head.clone(), body))
            .await
            .unwrap();
        assert_eq!(response.status(), status);
        assert_has(
            response
                .extensions()
                .get::<tower_httpsec::httpsec::Rejection>()
                .unwrap()
                .to_string(),
            cause,
        );
    }
}

struct Site {
    fetcher: CertificateFetcher,
    hits: Counter,
}

fn site() -> Site {
    let der = |peer: Identity| on_get(async move || peer.certificate().as_der().to_vec());
    let hits = Counter::default();
    let counted = hits.clone();
    let app = Router::new()
        .route("/certs/alice", der(alice()))
        .route("/certs/bob", der(bob()))
        .route("/certs2/bob", der(bob()))
        .route("/certs/moved", on_get(async || Redirect::to("bob")))
        .route("/certs/away", on_get(async || Redirect::to("/certs2/bob")))
        .route("/certs/loop", on_get(async || Redirect::to("loop")))
        .route("/certs/huge", on_get(async || vec![0; 20_000]))
        .route("/certs/slow", on_get(std::future::pending::<()>))
        .layer(tower::util::MapRequestLayer::new(move |request| {
            counted.add();
            request
        }));
    let client = tower::ServiceExt::<http::Request<axum::body::Body>>::map_request(
        app,
        |request: http::Request<axum::body::Body>| request,
    );
    Site {
        fetcher: CertificateFetcher::new(client, ["http://pki.test/certs".parse().unwrap()]),
        hits,
    }
}

fn at(identity: Identity, path: &str) -> Identity {
    identity.certificate_delivery(Delivery::Url(
        format!("http://pki.test{path}").parse().unwrap(),
    ))
}

#[tokio::test(start_paused = true)]
async fn a_url_is_fetched_once_until_the_cache_expires() {
    let Site { fetcher, hits } = site();
    let wire = Wire::to(
        HttpsecServerLayer::new(at(alice(), "/certs/alice"), by_fingerprint(&bob()))
            .fetch_certificates(fetcher.clone()),
    );
    for expected in [2, 2, 4] {
        let client = HttpsecClientLayer::new(at(bob(), "/certs/bob"), by_fingerprint(&alice()))
            .fetch_certificates(fetcher.clone());
        wire.ping(&client).await.unwrap();
        assert_eq!(hits.get(), expected);
        tokio::time::advance(Duration::from_secs(200)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn fetching_stays_within_its_prefixes_and_limits() {
    let layer = HttpsecServerLayer::new(alice(), by_fingerprint(&bob()));
    let wire = Wire::to(layer.clone());
    wire.ping(&HttpsecClientLayer::new(
        at(bob(), "/certs/bob"),
        trusting(&alice()),
    ))
    .await
    .unwrap_err();
    assert_has(wire.last().reason(), "not under an allowed prefix");

    for (path, fetches, cause) in [
        ("/certs/moved", 2, None),
        ("/certs2/bob", 0, Some("not under an allowed prefix")),
        (
            "/certs/../certs2/bob",
            0,
            Some("not under an allowed prefix"),
        ),
        (
            "/certs/%2e%2e/certs2/bob",
            0,
            Some("not under an allowed prefix"),
        ),
        ("/certs/away", 1, Some("which is not allowed")),
        ("/certs/loop", 6, Some("more than 5 redirects")),
        ("/certs/huge", 1, Some("over the limit of 16384 bytes")),
        ("/certs/slow", 1, Some("took over 5s")),
    ] {
        let Site { fetcher, hits } = site();
        let wire = Wire::to(layer.clone().fetch_certificates(fetcher));
        // The URL is put in on the wire, since our own type would normalise it.
        let url = format!("http://pki.test{path}");
        wire.on_request(move |request| {
            set_directive(request.headers_mut(), "certificate", Some(&url))
        });
        let result = wire
            .ping(&HttpsecClientLayer::new(
                at(bob(), path),
                trusting(&alice()),
            ))
            .await;
        assert_eq!(hits.get(), fetches, "{path}");
        match cause {
            Some(cause) => assert_has(wire.last().reason(), cause),
            None => result.unwrap(),
        }
        assert_eq!(
            wire.last().rejection() == Some(ErrorKind::Unavailable),
            path == "/certs/slow"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn made_up_urls_push_out_no_working_one() {
    let Site { fetcher, hits } = site();
    let wire = Wire::to(
        HttpsecServerLayer::new(alice(), by_fingerprint(&bob())).fetch_certificates(fetcher),
    );
    let bob = bob();
    let trust = trusting(&alice());
    let is_fetched = async |name: &str| {
        let identity = at(bob.clone(), &format!("/certs/{name}"));
        let before = hits.get();
        let client = HttpsecClientLayer::new(identity, trust.clone()).groups([Group::X25519]);
        assert_eq!(wire.ping(&client).await.is_ok(), name == "bob");
        hits.get() > before
    };
    assert!(is_fetched("bob").await);
    assert!(is_fetched("gone").await);
    assert!(!is_fetched("gone").await);
    tokio::time::advance(Duration::from_secs(5)).await;
    assert!(is_fetched("gone").await);
    for number in 0..1023 {
        tokio::time::advance(Duration::from_millis(1)).await;
        assert!(is_fetched(&number.to_string()).await);
    }
    assert!(is_fetched("gone").await);
    assert!(!is_fetched("bob").await);
}

#[tokio::test]
async fn a_certificate_in_tiny_pieces_keeps_none_of_their_buffers() {
    let wire = Wire::to(server());
    let sender = HttpsecClientLayer::new(
        bob().certificate_delivery(Delivery::EntityBody),
        trusting(&alice()),
    );
    wire.ping(&sender).await.unwrap();
    let (head, certificate) = wire.log().remove(0).request.into_parts();
    let buffer = bytes::Bytes::from(certificate.to_vec());
    let pieces = (0..buffer.len()).map(move |at| {
        assert!(buffer.is_unique());
        Ok::<_, std::convert::Infallible>(buffer.slice(at..=at))
    });
    let body = axum::body::Body::from_stream(futures_util::stream::iter(pieces));
    let response = server()
        .layer(echo())
        .oneshot(http::Request::from_parts(head, body))
        .await
        .unwrap();
    assert_has(
        response.headers()["www-authenticate"].to_str().unwrap(),
        "initialize",
    );
}
