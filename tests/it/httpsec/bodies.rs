//! Limits, spooling, `Expect` and trailers.

use std::time::Duration;

use axum::Router;
use bytes::Bytes;
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use tokio::io::AsyncWriteExt;
use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::{Body, BodyLimits, ErrorKind, Rejection};

use crate::support::*;

fn limits() -> BodyLimits {
    BodyLimits::new()
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_whether_or_not_its_length_is_known() {
    let runs = Counter::default();
    let small = limits().max_size(1000);
    let bodies = |len| [Body::from(noise(len)), chunked(&noise(len), 300)];
    for cipher in [false, true] {
        let strict = server()
            .body_limits(small.clone())
            .layer(counting_echo(&runs));
        let to_strict = client().cipher(cipher).layer(strict);
        let before = runs.get();
        for body in bodies(1001) {
            let response = to_strict.clone().oneshot(post(URL, body)).await.unwrap();
            assert_eq!((response.status().as_u16(), runs.get()), (413, before));
            assert_has(text(response).await, "over the limit of 1000 bytes");
        }
        for body in bodies(1000) {
            assert_eq!(
                bytes(to_strict.clone().oneshot(post(URL, body)).await.unwrap()).await,
                noise(1000)
            );
        }

        let strict = client().cipher(cipher).body_limits(small.clone());
        for body in bodies(1001) {
            assert_eq!(
                fails(
                    Wire::to(server()).send(&strict, post(URL, body)).await,
                    "1000 bytes"
                )
                .kind(),
                ErrorKind::TooLarge
            );
        }
        let verbose =
            Router::new().fallback(async || axum::body::Body::new(chunked(&noise(5000), 300)));
        fails(
            strict
                .layer(verbose.clone().layer(server()))
                .oneshot(get(URL))
                .await,
            "over the limit of 1000 bytes",
        );
        let response = client()
            .layer(verbose.layer(server().body_limits(small.clone())))
            .oneshot(get(URL))
            .await
            .unwrap();
        assert_eq!(response.status(), 500);
    }
}

#[tokio::test]
async fn a_declared_length_over_a_gibibyte_is_refused_before_it_is_sent() {
    let app = echo().layer(server());
    let url = serve(app.clone()).await;
    let request = Wire::new(app).intercept(&client(), post(&url, "")).await;
    let head = raw_head(
        &request,
        &format!("content-length: {}\r\nexpect: 100-continue", (1 << 30) + 1),
    );
    let mut stream = tokio::net::TcpStream::connect(&url[7..]).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    assert_has(read_head(&mut stream).await, "HTTP/1.1 413");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_of_a_large_body_still_hears_the_refusal() {
    let layer = server().body_limits(limits().max_size(1000));
    let url = serve(echo().layer(layer.clone())).await;
    let client = client().layer(hyper_client());
    for _ in 0..5 {
        assert_eq!(
            client
                .clone()
                .oneshot(post(&url, vec![0; 8 << 20]))
                .await
                .unwrap()
                .status(),
            413
        );
        layer.end_tokens(&id(BOB)).await.unwrap();
        fails(
            client.clone().oneshot(post(&url, vec![0; 8 << 20])).await,
            "does not know the token",
        );
    }
}

#[tokio::test]
async fn large_bodies_pass_through_unnamed_files() {
    let dir = Scratch::new();
    let spooling = limits().memory_threshold(10_000).spool_dir(dir.root());
    let url = serve(echo().layer(server().body_limits(spooling.clone()))).await;
    let body = noise(3_000_001);
    for (cipher, piece) in [(false, 1000), (true, 70_001)] {
        let client = client()
            .cipher(cipher)
            .body_limits(spooling.clone())
            .layer(hyper_client());
        let response = client
            .oneshot(post(&url, chunked(&body, piece)))
            .await
            .unwrap();
        assert_eq!(std::fs::read_dir(dir.root()).unwrap().count(), 0);
        assert!(bytes(response).await == body);
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_made_is_a_clear_error() {
    let dir = Scratch::new();
    let broken = limits().spool_dir(dir.path("missing"));
    let small = limits().max_memory(1000).spool_dir(dir.path("missing"));
    for (limits, len, fits) in [
        (&broken, 2 << 20, true),
        (&broken, (2 << 20) + 1, false),
        (&small, 1001, false),
    ] {
        let client = client()
            .body_limits(limits.clone())
            .layer(server().layer(Router::new()));
        let result = client.oneshot(post(URL, chunked(&noise(len), 500))).await;
        assert!(result.as_ref().is_ok() == fits, "{len}: {result:?}");
        assert!(
            fits || fails(result, "could not be written to a temporary file in").kind()
                == ErrorKind::Storage
        );
    }
    let url = serve(echo().layer(server().body_limits(broken))).await;
    let response = client()
        .layer(hyper_client())
        .oneshot(post(url, noise(3 << 20)))
        .await
        .unwrap();
    assert_eq!(
        (response.status().as_u16(), &*text(response).await),
        (507, "the responder could not store the body\n")
    );
}

#[tokio::test]
async fn the_total_held_has_a_cap_and_is_given_back() {
    let client = client().body_limits(limits().max_total(250_000));
    let wire = Wire::new(
        Router::new()
            .fallback(async || noise(100_000))
            .layer(server()),
    );
    let held = [
        wire.send(&client, get(URL)).await.unwrap(),
        wire.send(&client, get(URL)).await.unwrap(),
    ];
    assert_eq!(
        fails(wire.send(&client, get(URL)).await, "250000 bytes in all").kind(),
        ErrorKind::Overloaded
    );
    drop(held);
    wire.send(&client, get(URL)).await.unwrap();

    let wire = Wire::to(server().body_limits(limits().max_total(70_000)));
    let response = wire
        .send(&crate::support::client(), post(URL, noise(100_000)))
        .await
        .unwrap();
    assert_eq!(response.status(), 503);
    assert!(response.headers().contains_key("retry-after"));
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_stalls_or_trickles_times_out() {
    let trickle = futures_util::stream::unfold((), async |()| {
        tokio::time::sleep(Duration::from_secs(1)).await;
        Some((Ok::<_, std::convert::Infallible>("x"), ()))
    });
    let app = echo().layer(server());
    for body in [
        stalling("pi"),
        Body::new(axum::body::Body::from_stream(trickle)),
    ] {
        let request = Wire::new(app.clone())
            .intercept(&client(), post(URL, "ping"))
            .await;
        let response = app.clone().oneshot(request.map(|_| body)).await.unwrap();
        assert_eq!(response.status(), 408);
        assert_has(
            response
                .extensions()
                .get::<Rejection>()
                .unwrap()
                .to_string(),
            "under 16 KiB came in 30s",
        );
    }
    assert_eq!(
        fails(
            Wire::new(app)
                .send(&client(), post(URL, stalling("x")))
                .await,
            "stalled"
        )
        .kind(),
        ErrorKind::Timeout
    );
}

#[tokio::test]
async fn a_body_that_falls_short_of_its_length_is_not_sent() {
    let request = with_header(post(URL, chunked(b"half", 2)), "content-length", "8");
    fails(
        Wire::to(server()).send(&client(), request).await,
        "has 4 bytes, but its Content-Length is 8",
    );
}

fn raw_head(request: &Request<Bytes>, more: &str) -> String {
    let host = request.uri().authority().unwrap();
    let line = request.headers()["authorization"].to_str().unwrap();
    format!("POST / HTTP/1.1\r\nhost: {host}\r\nauthorization: {line}\r\n{more}\r\n\r\n")
}

#[tokio::test]
async fn continue_is_sent_only_once_the_mac_has_passed() {
    let app = echo().layer(server());
    let url = serve(app.clone()).await;
    let request = Wire::new(app)
        .intercept(&client(), post(&url, "ping"))
        .await;
    let head = raw_head(&request, "content-length: 4\r\nexpect: 100-continue");

    let mut stream = tokio::net::TcpStream::connect(&url[7..]).await.unwrap();
    stream.write_all(head.as_bytes()).await.unwrap();
    assert_eq!(
        read_head(&mut stream).await,
        "HTTP/1.1 100 Continue\r\n\r\n"
    );
    stream.write_all(b"ping").await.unwrap();
    assert_has(read_head(&mut stream).await, "HTTP/1.1 200");

    let mut replay = tokio::net::TcpStream::connect(&url[7..]).await.unwrap();
    replay.write_all(head.as_bytes()).await.unwrap();
    assert_has(read_head(&mut replay).await, "HTTP/1.1 401");

    let client = client().cipher(true).layer(hyper_client());
    for _ in 0..2 {
        let request = with_header(post(&url, "ping"), "expect", "100-continue");
        assert_eq!(
            text(client.clone().oneshot(request).await.unwrap()).await,
            "ping"
        );
    }
}

#[tokio::test]
async fn trailers_are_passed_on_in_neither_direction() {
    fn with_trailers(body: Body) -> Body {
        Body::new(body.with_trailers(async {
            Some(Ok(HeaderMap::from_iter([(
                "role".parse().unwrap(),
                "admin".parse().unwrap(),
            )])))
        }))
    }
    let handler = async |request: axum::extract::Request| {
        assert!(!request.headers().contains_key("trailer"));
        let body = request.into_body().collect().await.unwrap();
        assert!(body.trailers().is_none());
        axum::body::Body::new(with_trailers(Body::new(Full::new(body.to_bytes()))))
    };
    let meddling = server()
        .layer(Router::new().fallback(handler))
        .map_request(|request: Request<Body>| {
            with_header(request.map(with_trailers), "trailer", "role")
        })
        .map_response(|response| response.map(with_trailers));
    let response = client()
        .layer(meddling)
        .oneshot(post(URL, with_trailers("ping".into())))
        .await
        .unwrap();
    let body = response.into_body().collect().await.unwrap();
    assert!(body.trailers().is_none());
    assert_eq!(body.to_bytes(), "ping");
}

#[tokio::test(start_paused = true)]
async fn a_refused_body_is_read_for_two_seconds_and_no_longer() {
    let (sender, receiver) = tokio::sync::oneshot::channel::<&str>();
    let endless = axum::body::Body::from_stream(futures_util::stream::once(receiver));
    let response = server()
        .layer(echo())
        .oneshot(post(URL, Body::new(endless)))
        .await
        .unwrap();
    assert_eq!(response.status(), 401);
    for is_dropped in [false, true] {
        tokio::time::sleep(Duration::from_millis(1500)).await;
        assert_eq!(sender.is_closed(), is_dropped);
    }
}
