//! Through proxies that nobody configured for it.

use axum::routing::any;
use http::StatusCode;

use super::*;

async fn upstream() -> String {
    let cached = [
        ("cache-control", "public, max-age=600"),
        ("content-type", "text/html"),
        ("location", "/secret"),
    ];
    let report = async |head: http::request::Parts| {
        format!(
            "{:?} {:?}",
            head.uri.query(),
            head.headers.get("authorization")
        )
    };
    let app = echo()
        .merge(super::stacks::events())
        .route(
            "/page",
            any(move || async move { (cached, "secret ".repeat(1000)) }),
        )
        .route("/untyped", any(async || axum::body::Body::from("<html>")))
        .route(
            "/stream",
            any(async || Response::new(chunked(&noise(100_000), 999))),
        )
        .route(
            "/denied",
            any(async || (StatusCode::UNAUTHORIZED, [("www-authenticate", "Bearer")])),
        )
        .route(
            "/same",
            any(async || (StatusCode::NOT_MODIFIED, [("etag", "\"v1\"")])),
        )
        .route("/report/{*rest}", any(report));
    serve(app.layer(sealed_server())).await
}

async fn carries_everything(proxy: Proxy, turns_head_into_get: bool) {
    let client = sealed_client().layer(hyper_client());
    let url = |path| format!("{}/{path}", proxy.url);
    let call = async |request| promptly(client.clone().oneshot(request)).await.unwrap();
    for _ in 0..2 {
        let page = call(with_header(get(url("page")), "accept-encoding", "gzip")).await;
        assert_eq!(
            [&page.headers()["content-type"], &page.headers()["location"]],
            ["text/html", "/secret"]
        );
        assert_eq!(text(page).await, "secret ".repeat(1000));
        assert_eq!(
            hyper_client()
                .request(get(url("page")))
                .await
                .unwrap()
                .status(),
            401
        );
    }
    let untyped = call(get(url("untyped"))).await;
    assert!(!untyped.headers().contains_key("content-type"));
    assert_eq!(text(untyped).await, "<html>");
    let request = with_header(get(url("report/a|b?q='|")), "authorization", "Bearer a");
    assert_eq!(
        text(call(request).await).await,
        r#"Some("q='|") Some("Bearer a")"#
    );
    assert_eq!(
        (
            call(get(url("denied"))).await.status().as_u16(),
            call(get(url("same"))).await.status().as_u16()
        ),
        (401, 304)
    );
    assert!(bytes(call(get(url("stream"))).await).await == noise(100_000));
    for (method, len) in [
        ("POST", 0),
        ("POST", 300_000),
        ("PUT", 10),
        ("PATCH", 10),
        ("DELETE", 0),
    ] {
        let request = Request::builder()
            .method(method)
            .uri(url("echo"))
            .body(noise(len).into())
            .unwrap();
        assert!(bytes(call(request).await).await == noise(len));
    }
    assert!(
        bytes(call(post(url("echo"), chunked(&noise(100_000), 999))).await).await == noise(100_000)
    );
    assert_eq!(
        call(with_header(get(url("echo")), "cookie", &"a".repeat(4000)))
            .await
            .status(),
        200
    );

    let head = client
        .oneshot(Request::head(url("page")).body(Body::empty()).unwrap())
        .await;
    match turns_head_into_get {
        true => drop(fails(head, "turns a HEAD into a GET")),
        false => assert_eq!(head.unwrap().headers()["content-length"], "7000"),
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_plain_rewriting_and_caching() {
    let rewriting =
        "gzip on; gzip_proxied any; gzip_types text/html text/plain; charset utf-8; expires 1h;";
    for (location, is_caching) in [
        ("", false),
        (rewriting, false),
        ("proxy_cache cache; proxy_cache_valid 200 1m;", true),
    ] {
        carries_everything(Proxy::nginx(&upstream().await, location).await, is_caching).await;
    }
}

#[tokio::test]
#[ignore = "needs Caddy"]
async fn caddy() {
    carries_everything(Proxy::caddy(&upstream().await).await, false).await;
}

#[tokio::test]
#[ignore = "needs HAProxy"]
async fn haproxy() {
    carries_everything(Proxy::haproxy(&[upstream().await], "").await, false).await;
}

#[tokio::test]
#[ignore = "needs Varnish"]
async fn varnish() {
    carries_everything(Proxy::varnish(&upstream().await).await, true).await;
}

#[tokio::test]
#[ignore = "needs Apache"]
async fn apache() {
    carries_everything(Proxy::apache(&upstream().await, "").await, false).await;
}

#[tokio::test]
#[ignore = "needs squid"]
async fn squid() {
    carries_everything(Proxy::squid(&upstream().await, "").await, false).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_passes_an_event_at_once_and_sees_no_query_header_or_body() {
    let nginx = Proxy::nginx(&upstream().await, "").await;
    let client = sealed_client().layer(hyper_client());
    let mut events = promptly(client.clone().oneshot(get(format!("{}/events", nginx.url))))
        .await
        .unwrap();
    assert_eq!(next(events.body_mut()).await, "data: tick\n\n");

    let request = with_header(
        post(format!("{}/page?q=secret", nginx.url), "a secret"),
        "authorization",
        "secret",
    );
    text(
        client
            .oneshot(with_header(request, "x-tenant", "secret"))
            .await
            .unwrap(),
    )
    .await;
    let log = || std::fs::read_to_string(nginx.dir.path("access.log")).unwrap();
    eventually(async || log().contains("POST /page HTTP")).await;
    assert!(!log().contains("secret"), "{}", log());
}
