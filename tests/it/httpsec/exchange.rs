//! What the application and the caller see.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::{any, get as on_get};
use bytes::Bytes;
use http::{HeaderMap, Request, StatusCode};
use tower::ServiceExt;
use tower_httpsec::Peer;
use tower_httpsec::httpsec::{Body, Dialect, ErrorKind, Group};

use crate::support::*;

const EMPTY_DIGEST: &str = "47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=";

fn plain(url: &str) -> Request<Bytes> {
    Request::get(url).body(Bytes::new()).unwrap()
}

#[tokio::test]
async fn each_end_learns_the_other() {
    let hello =
        async |peer: Peer, axum::Extension(same): axum::Extension<Peer>, headers: HeaderMap| {
            assert_eq!(peer, same);
            assert_eq!(peer.public_key(), bob().certificate().public_key());
            assert!(
                headers.is_empty(),
                "the protocol's headers reached the handler: {headers:?}"
            );
            format!("{} {}", peer.id(), peer.fingerprint())
        };
    let wire = Wire::new(Router::new().fallback(hello).layer(server()));
    let response = wire.send(&client().cipher(true), get(URL)).await.unwrap();
    let peer = response.extensions().get::<Peer>().unwrap();
    assert_eq!(
        (peer.id().as_str(), peer.fingerprint()),
        (ALICE, alice().fingerprint())
    );
    assert_eq!(response.headers()["cache-control"], "private, no-transform");
    assert!(response.headers().contains_key("expires"));
    assert!(!response.headers().contains_key("content-encoding"));
    assert_eq!(
        text(response).await,
        format!("{BOB} {}", bob().fingerprint())
    );
}

#[tokio::test]
async fn every_group_works_in_both_dialects() {
    for group in [
        Group::X25519,
        Group::Modp14,
        Group::Modp15,
        Group::Modp16,
        Group::Modp17,
        Group::Modp18,
    ] {
        for dialect in [Dialect::Standard, Dialect::Secarta] {
            let wire = Wire::to(server().groups([group]).allow_secarta(true));
            let client = client().groups([group]).dialect(dialect).cipher(true);
            wire.ping(&client).await.unwrap();
            wire.ping(&client).await.unwrap();
            assert_eq!(wire.initializations(), [group.to_string()]);
            let line = wire.last().response.headers()["www-authenticate"].clone();
            assert_eq!(
                line.to_str().unwrap().starts_with("httpsec/1.0 continue; "),
                dialect == Dialect::Secarta
            );
        }
    }
}

#[tokio::test]
async fn secarta_is_opt_in_and_a_token_keeps_its_dialect() {
    let secarta = client().dialect(Dialect::Secarta);
    fails(
        Wire::to(server()).ping(&secarta).await,
        "does not accept the group or the dialect",
    );

    let wire = Wire::to(server().allow_secarta(true));
    let mut request = wire.intercept(&secarta, post(URL, "x")).await;
    let line = request.headers()["authorization"]
        .to_str()
        .unwrap()
        .replace("; ", ", ");
    request
        .headers_mut()
        .insert("authorization", line.parse().unwrap());
    assert_has(wire.deliver(request).await.reason(), "other dialect");
}

#[tokio::test]
async fn ciphering_hides_both_bodies() {
    let wire = Wire::to(server());
    let client = client().cipher(true);
    for len in [1, 15, 16, 17, 70_000] {
        let body = vec![b'x'; len];
        let request = with_header(post(URL, body.clone()), "content-length", &len.to_string());
        assert_eq!(
            bytes(wire.send(&client, request).await.unwrap()).await,
            body
        );
        let Seen { request, response } = wire.last();
        for (headers, sent) in [
            (request.headers(), request.body()),
            (response.headers(), response.body()),
        ] {
            assert_eq!(headers["content-encoding"], "x-httpsec/1.0-cipher");
            assert_eq!(headers["content-length"], (len / 16 * 16 + 16).to_string());
            assert_eq!(sent.len(), len / 16 * 16 + 16);
            assert!(!sent.windows(8).any(|at| at == b"xxxxxxxx"));
        }
    }
    wire.send(&client, post(URL, "")).await.unwrap();
    let Seen { request, response } = wire.last();
    assert!(request.body().is_empty());
    assert!(response.body().is_empty());
    assert!(!response.headers().contains_key("content-encoding"));
}

#[tokio::test]
async fn ciphering_cannot_be_negotiated_away() {
    let wire = Wire::to(server());
    wire.on_request(|request| drop(request.headers_mut().remove("accept-encoding")));
    assert_eq!(
        fails(wire.ping(&client().cipher(true)).await, "not ciphered").kind(),
        ErrorKind::CipherRequired
    );

    let runs = Counter::default();
    wire.replace_server(counting_echo(&runs).layer(server().require_cipher(true)));
    let response = wire.send(&client(), post(URL, "secret")).await.unwrap();
    assert_eq!((response.status().as_u16(), runs.get()), (415, 0));
    assert_has(text(response).await, "ciphering is demanded");
    wire.ping(&client().cipher(true)).await.unwrap();
}

#[tokio::test]
async fn a_weight_of_zero_declines_ciphering() {
    let wire = Wire::to(server());
    wire.send(
        &client(),
        with_header(
            post(URL, "x"),
            "accept-encoding",
            "x-httpsec/1.0-cipher;q=0",
        ),
    )
    .await
    .unwrap();
    assert_eq!(wire.last().response.body(), "x");
}

#[tokio::test]
async fn head_204_and_304_have_the_empty_digest_and_no_cipher() {
    let handler = async |axum::extract::Path(status): axum::extract::Path<u16>| {
        (StatusCode::from_u16(status).unwrap(), "stripped later")
    };
    let app = Router::new()
        .route("/{status}", any(handler))
        .layer(server());
    let wire = Wire::new(app.clone());
    let url = serve(app).await;
    let client = client().cipher(true);
    for (method, status) in [("HEAD", 200), ("GET", 204), ("GET", 304)] {
        let request = || {
            Request::builder()
                .method(method)
                .uri(format!("{url}/{status}"))
                .body(Body::empty())
                .unwrap()
        };
        wire.send(&client, request()).await.unwrap();
        let sent = wire.last().response;
        assert_eq!(directive(sent.headers(), "digest").unwrap(), EMPTY_DIGEST);
        assert!(sent.body().is_empty());
        assert!(!sent.headers().contains_key("content-encoding"));

        let response = tower::Layer::layer(&client, hyper_client())
            .oneshot(request())
            .await
            .unwrap();
        assert_eq!(response.status(), status);
        assert!(status != 200 || response.headers()["content-length"] == "14");
    }
}

#[tokio::test]
async fn the_applications_401_becomes_403_and_it_cannot_speak_for_the_layer() {
    let challenges = [
        ("www-authenticate", "Basic realm=\"x\""),
        ("www-authenticate", "httpsec/1.0 challenge, id=x"),
    ];
    let handler = async move || {
        (
            StatusCode::UNAUTHORIZED,
            axum::response::AppendHeaders(challenges),
            "no",
        )
    };
    let response = Wire::new(Router::new().fallback(handler).layer(server()))
        .send(&client(), get(URL))
        .await
        .unwrap();
    assert_eq!(response.status(), 403);
    assert_eq!(
        Vec::from_iter(response.headers().get_all("www-authenticate")),
        ["Basic realm=\"x\""]
    );
}

#[tokio::test]
async fn a_plain_request_is_challenged() {
    let runs = Counter::default();
    let seen = Wire::new(counting_echo(&runs).layer(server()))
        .deliver(plain(URL))
        .await;
    assert_eq!(
        (
            seen.response.status().as_u16(),
            seen.rejection(),
            runs.get()
        ),
        (401, Some(ErrorKind::Unprotected), 0)
    );
    assert_eq!(
        seen.response.headers()["www-authenticate"],
        "httpsec/1.0 challenge, id=alice.example.com"
    );
}

#[tokio::test]
async fn optional_mode_lets_through_only_what_has_no_header() {
    let greet =
        async |peer: Option<Peer>| peer.map_or("stranger".into(), |peer| peer.id().to_string());
    let app = Router::new()
        .route("/", on_get(greet))
        .route("/private", on_get(async |_: Peer| "secret"));
    let wire = Wire::new(app.clone().layer(server().optional(true)));
    let url = "http://alice.example.com/";
    assert_eq!(
        text(wire.send(&client(), get(url)).await.unwrap()).await,
        BOB
    );
    let replay = wire.last().request;

    assert_eq!(wire.deliver(plain(url)).await.response.body(), "stranger");
    assert_eq!(
        wire.deliver(with_header(plain(url), "authorization", "Bearer x"))
            .await
            .response
            .body(),
        "stranger"
    );
    assert_eq!(
        wire.deliver(replay.clone()).await.rejection(),
        Some(ErrorKind::BadCount)
    );
    assert_eq!(
        wire.deliver(with_header(replay, "authorization", "Bearer x"))
            .await
            .rejection(),
        Some(ErrorKind::Malformed)
    );
    for line in [
        "httpsec/1.0",
        "HTTPSEC/2.0 continue",
        "httpsec/1.0 continue, count=1",
        "httpsec/1.0 challenge, id=a",
    ] {
        assert_eq!(
            wire.deliver(with_header(plain(url), "authorization", line))
                .await
                .response
                .status(),
            401,
            "{line}"
        );
    }

    let response = wire.deliver(plain("/private")).await.response;
    assert_eq!(response.status(), 401);
    assert!(response.headers().contains_key("www-authenticate"));
    assert_eq!(
        Wire::new(app)
            .deliver(plain("/private"))
            .await
            .response
            .status(),
        500
    );
}

#[tokio::test]
async fn a_request_that_cannot_be_protected_is_not_sent() {
    let wire = Wire::to(server());
    for (request, cause) in [
        (
            with_header(get(URL), "authorization", "Bearer x"),
            "Authorization header",
        ),
        (get("/no-host"), "with a host"),
        (with_header(get(URL), "host", "a/b"), "with a host"),
        (
            with_header(post(URL, "x"), "content-type", "a:b/c"),
            "belongs to another",
        ),
    ] {
        assert_eq!(
            fails(wire.send(&client(), request).await, cause).kind(),
            ErrorKind::InvalidRequest
        );
    }
    assert!(
        !wire
            .log()
            .iter()
            .any(|seen| is_continuation(seen.request.headers()))
    );
}

#[tokio::test]
async fn urls_keep_their_commas_and_escapes() {
    let wire = Wire::to(server());
    for path in ["", "/a,b;c/%7Ex?q=1,count=2&r=%2F,", "/?", "/é"] {
        assert_eq!(
            wire.send(&client(), get(format!("http://Alice.example.com:80{path}")))
                .await
                .unwrap()
                .status(),
            200
        );
    }
}

#[tokio::test]
async fn rejections_are_logged_with_their_kind_and_a_peers_text_stays_text() {
    #[derive(Clone, Default)]
    struct Log(Arc<Mutex<Vec<u8>>>);
    impl std::io::Write for Log {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.lock().unwrap().write(bytes)
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    // The subscriber is global, since one for a single thread races with other tests over which
    // events are enabled.
    let log = Log::default();
    let wire = Wire::to(server());
    let writer = log.clone();
    tracing_subscriber::fmt()
        .with_ansi(false)
        .with_writer(move || writer.clone())
        .init();
    wire.deliver(with_header(
        plain(URL),
        "authorization",
        "httpsec/1.0 continue, a\u{9b}2J\u{202e}",
    ))
    .await;
    let log = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    assert_has(
        log,
        r#"rejected a request kind=Malformed status=401 reason="a\u{9b}2J\u{202e}""#,
    );
}

#[tokio::test]
async fn every_response_expires_now_and_forbids_transforming() {
    use std::time::{Duration, SystemTime};

    let cached = [
        ("expires", "Thu, 01 Jan 2099 00:00:00 GMT"),
        ("cache-control", "private"),
    ];
    let wire = Wire::new(Router::new().fallback(async move || cached).layer(server()));
    let start = SystemTime::now() - Duration::from_secs(1);
    wire.send(&client(), get(URL)).await.unwrap();
    for Seen { response, .. } in wire.log() {
        let [expires, control] =
            ["expires", "cache-control"].map(|name| response.headers()[name].to_str().unwrap());
        assert!((start..SystemTime::now()).contains(&httpdate::parse_http_date(expires).unwrap()));
        assert_has(control, "no-transform");
    }
    assert_has(
        wire.last().response.headers()["cache-control"]
            .to_str()
            .unwrap(),
        "private",
    );
}
