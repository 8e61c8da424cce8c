//! Endless bodies and upgrades, which have no digest.

use axum::Router;
use axum::extract::{Request, WebSocketUpgrade};
use axum::response::sse::{Event, Sse};
use axum::routing::any;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::{Body, EndlessBody, Error, ErrorKind, UnauthenticatedBody};

use crate::support::*;

pub(crate) fn streaming_app() -> Router {
    let events = async || {
        Sse::new(
            stream::iter([Ok::<_, Error>(Event::default().data("tick"))]).chain(stream::pending()),
        )
    };
    let upload = async |request: Request| {
        let is_marked = request.extensions().get::<UnauthenticatedBody>().is_some();
        format!(
            "{is_marked} {:?}",
            request
                .into_body()
                .frame()
                .await
                .unwrap()
                .unwrap()
                .into_data()
                .unwrap()
        )
    };
    let socket = async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |mut socket| {
            let message = socket.recv().await.unwrap().unwrap();
            socket.send(message).await.unwrap();
        })
    };
    Router::new()
        .route("/events", any(events))
        .route("/upload", any(upload))
        .route("/socket", any(socket))
}

pub(crate) fn websocket_request(url: &str) -> http::Request<Body> {
    let headers = [
        ("connection", "upgrade"),
        ("upgrade", "websocket"),
        ("sec-websocket-version", "13"),
        ("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA=="),
    ];
    headers
        .into_iter()
        .fold(get(format!("{url}/socket")), |request, (name, value)| {
            with_header(request, name, value)
        })
}

pub(crate) async fn check_websocket_echo(response: http::Response<Body>) {
    assert_eq!(response.status(), 101);
    assert!(response.extensions().get::<UnauthenticatedBody>().is_some());
    let mut socket = hyper_util::rt::TokioIo::new(hyper::upgrade::on(response).await.unwrap());
    // A text frame with a mask of zeros, and its echo.
    socket.write_all(b"\x81\x82\0\0\0\0hi").await.unwrap();
    assert_eq!(
        promptly(socket.read_u32()).await.unwrap().to_be_bytes(),
        *b"\x81\x02hi"
    );
}

async fn call(
    (server_allows, client_allows): (bool, bool),
    request: impl FnOnce(&str) -> http::Request<Body>,
) -> Result<http::Response<Body>, Error> {
    let url = serve(
        streaming_app().layer(server().dangerous_allow_unauthenticated_streams(server_allows)),
    )
    .await;
    promptly(
        client()
            .dangerous_allow_unauthenticated_streams(client_allows)
            .layer(hyper_client())
            .oneshot(request(&url)),
    )
    .await
}

#[tokio::test]
async fn events_need_both_ends_to_opt_in() {
    let events = |url: &str| get(format!("{url}/events"));
    let mut response = call((true, true), events).await.unwrap();
    assert!(response.extensions().get::<UnauthenticatedBody>().is_some());
    assert_eq!(
        response
            .frame()
            .await
            .unwrap()
            .unwrap()
            .into_data()
            .unwrap(),
        "data: tick\n\n"
    );

    assert_eq!(
        fails(
            call((true, false), events).await,
            "does not allow unauthenticated"
        )
        .kind(),
        ErrorKind::MissingDigest
    );
    for client_allows in [false, true] {
        let response = call((false, client_allows), events).await.unwrap();
        assert_eq!(response.status(), 500);
        assert_has(
            text(response).await,
            "an endless stream, which has no digest",
        );
    }
}

#[tokio::test]
async fn an_endless_request_needs_both_ends_to_opt_in() {
    let upload =
        |url: &str| with_extension(post(format!("{url}/upload"), stalling("go")), EndlessBody);
    assert_eq!(
        text(call((true, true), upload).await.unwrap()).await,
        "true b\"go\""
    );
    assert_eq!(
        text(
            call((true, true), |url| post(format!("{url}/upload"), "go"))
                .await
                .unwrap()
        )
        .await,
        "false b\"go\""
    );
    assert_eq!(
        fails(call((true, false), upload).await, "has no digest").kind(),
        ErrorKind::Streaming
    );
    fails(
        call((false, true), upload).await,
        "it does not allow unauthenticated streams",
    );
}

#[tokio::test]
async fn a_websocket_needs_both_ends_to_opt_in() {
    check_websocket_echo(call((true, true), websocket_request).await.unwrap()).await;
    assert_eq!(
        fails(
            call((true, false), websocket_request).await,
            "a protocol upgrade"
        )
        .kind(),
        ErrorKind::Streaming
    );
    assert_has(
        text(call((false, true), websocket_request).await.unwrap()).await,
        "a protocol upgrade, which has no digest",
    );
}

#[tokio::test]
async fn a_stream_never_gets_around_ciphering() {
    let app = streaming_app().layer(server().dangerous_allow_unauthenticated_streams(true));
    let client = client()
        .dangerous_allow_unauthenticated_streams(true)
        .cipher(true);
    let response = client
        .layer(app.clone())
        .oneshot(get("http://a/events"))
        .await
        .unwrap();
    assert_has(text(response).await, "cannot be ciphered");

    let downgrade = tower::util::MapRequest::new(app, |mut request: http::Request<Body>| {
        request.headers_mut().remove("accept-encoding");
        request
    });
    assert_eq!(
        client
            .layer(downgrade)
            .oneshot(get("http://a/events"))
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::CipherRequired
    );
}
