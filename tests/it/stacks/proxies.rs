//! HTTPsec/1.0 through proxies that rewrite what they pass on.

use axum::Router;
use axum::routing::any;
use http::{Response, StatusCode, Uri};
use tower::{Layer, ServiceExt};
use tower_http::compression::CompressionLayer;
use tower_httpsec::httpsec::{Body, Error};

use crate::support::*;

fn app() -> Router {
    let typed = [("content-type", "text/plain"), ("etag", "\"v1\"")];
    Router::new()
        .route("/untyped", any(async || axum::body::Body::from("<html>")))
        .route(
            "/same",
            any(move || async move { (StatusCode::NOT_MODIFIED, typed) }),
        )
        .route(
            "/wordy",
            any(move || async move { (typed, "word ".repeat(1000)) }),
        )
        .route(
            "/packed",
            any(async || "word ".repeat(1000)).layer(CompressionLayer::new()),
        )
        .fallback(async |uri: Uri| uri.to_string())
}

async fn call(proxy: &Proxy, path: &str) -> Result<Response<Body>, Error> {
    client()
        .layer(hyper_client())
        .oneshot(get(format!("{}{path}", proxy.url)))
        .await
}

#[tokio::test]
#[ignore = "needs Caddy"]
async fn caddy_finds_nothing_to_guess_drop_unpack_or_escape() {
    let caddy = Proxy::caddy(&serve(app().layer(server())).await).await;
    assert_eq!(
        text(call(&caddy, "/untyped").await.unwrap()).await,
        "<html>"
    );
    assert_eq!(call(&caddy, "/same").await.unwrap().status(), 304);
    assert_eq!(
        text(call(&caddy, "/packed").await.unwrap()).await,
        "word ".repeat(1000)
    );
    assert_eq!(
        text(call(&caddy, "/a|b/{c}^%2F?d|e").await.unwrap()).await,
        "/a%7Cb/%7Bc%7D%5E%2F?d|e"
    );
}

#[cfg(feature = "reqwest")]
#[tokio::test]
async fn reqwest_finds_nothing_to_escape() {
    let transport =
        tower_httpsec::reqwest::ReqwestService::new(reqwest::Client::builder().no_proxy()).unwrap();
    let url = format!(
        "{}/a\\b\"é?name=O'Brien",
        serve(app().layer(server())).await
    );
    let response = client().layer(transport).oneshot(get(url)).await.unwrap();
    assert_eq!(text(response).await, "/a%5Cb%22%C3%A9?name=O%27Brien");
}

#[tokio::test]
#[ignore = "needs Apache"]
async fn apache_needs_nocanon_and_both_ends_say_so() {
    let (reasons, mut logged) = tokio::sync::mpsc::unbounded_channel();
    let log = tower::util::MapResponseLayer::new(move |response: axum::response::Response| {
        let rejection = response
            .extensions()
            .get::<tower_httpsec::httpsec::Rejection>();
        reasons.send(rejection.map(ToString::to_string)).unwrap();
        response
    });
    let upstream = serve(app().layer(server()).layer(log)).await;
    fails(
        call(&Proxy::apache(&upstream, "").await, "/a%3Ab").await,
        "nocanon",
    );
    assert_has(
        logged.recv().await.unwrap().unwrap(),
        "a proxy changed its escapes: add `nocanon`",
    );
    let response = call(&Proxy::apache(&upstream, "nocanon").await, "/a%3Ab")
        .await
        .unwrap();
    assert_eq!(text(response).await, "/a%3Ab");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn what_nginx_rewrites_is_named_with_its_setting() {
    let upstream = serve(app().layer(server())).await;
    for (location, cause) in [
        (
            "gzip on; gzip_types *;",
            "a proxy compressed it and changed its ETag. Turn compression off in proxies: `gzip off`",
        ),
        (
            "sub_filter_types *; sub_filter x y; sub_filter_last_modified on;",
            "a proxy weakened its ETag",
        ),
        ("charset utf-8;", "Set `charset off`"),
        (
            "rewrite ^ /v1$uri break;",
            "`public_url`, or `--public-url`",
        ),
    ] {
        let nginx = Proxy::nginx(&upstream, location).await;
        let request = with_header(
            get(format!("{}/wordy", nginx.url)),
            "accept-encoding",
            "gzip",
        );
        fails(client().layer(hyper_client()).oneshot(request).await, cause);
    }
}

#[tokio::test]
async fn head_of_a_body_of_unknown_length_has_no_length() {
    let app = Router::new().fallback(async || Response::new(chunked(b"hello", 2)));
    let request = http::Request::head(serve(app.layer(server())).await)
        .body(Body::empty())
        .unwrap();
    let response = client()
        .layer(hyper_client())
        .oneshot(request)
        .await
        .unwrap();
    assert_eq!(response.status(), 200);
    assert_eq!(response.headers().get("content-length"), None);
}
