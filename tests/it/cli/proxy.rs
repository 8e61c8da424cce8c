//! What the gateway does to messages on their way.

use std::time::Duration;

use axum::Router;
use axum::extract::{ConnectInfo, RawQuery};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::{Layer, ServiceExt};
use tower_httpsec::httpsy::{HttpsyClient, HttpsyUrl};

use super::*;

/// An application that redirects to the URL in the query.
fn redirecting() -> Router {
    Router::new()
        .fallback(async |RawQuery(to): RawQuery| (StatusCode::FOUND, [("location", to.unwrap())]))
}

/// Starts a gateway with HTTPSY alone, and returns it with the URL that it printed.
fn httpsy_gateway(upstream: &str, options: &[&str]) -> (Running, http::Uri) {
    let mut command = on_a_free_port("gateway", upstream);
    command.arg("--httpsy");
    command.args(key_options("alice")).args(options);
    let mut gateway = Running::start(&mut command);
    let url = gateway.line().parse::<HttpsyUrl>().unwrap().into();
    (gateway, url)
}

#[tokio::test]
async fn a_redirect_to_the_application_stays_under_the_signed_url() {
    let application = serve(redirecting()).await;
    let gateway = Running::start(&mut gateway(&format!("{application}/app"), &[]));
    let client = client().layer(hyper_client());
    for (given, expected) in [
        (
            format!("{application}/app/dir/"),
            Some(format!("{}/dir/", gateway.url)),
        ),
        (format!("{application}/apple"), None),
        (format!("{application}0/app/"), None),
        (format!("{application}.example/app/"), None),
        ("/app/dir/".into(), None),
    ] {
        let response = client
            .clone()
            .oneshot(get(format!("{}/?{given}", gateway.url)))
            .await
            .unwrap();
        assert_eq!(response.headers()["location"], expected.unwrap_or(given));
    }

    // Only the client knows the whole of its HTTPSY URL.
    let (_gateway, url) = httpsy_gateway(&application, &[]);
    let response = HttpsyClient::new()
        .request(get(format!("{url}?{application}/dir/")))
        .await
        .unwrap();
    assert_eq!(response.headers()["location"], "/dir/");
}

#[tokio::test]
async fn behind_a_proxy_the_signed_url_gives_the_scheme_the_host_and_the_prefix() {
    let to_own_host = async |headers: HeaderMap| {
        let [host, forwarded] =
            ["host", "forwarded"].map(|name| headers[name].to_str().unwrap().to_owned());
        (
            StatusCode::FOUND,
            [("location", format!("http://{host}/v1/dir/"))],
            forwarded,
        )
    };
    let application = serve(Router::new().fallback(to_own_host)).await;
    let public = [
        "--public-url",
        "https://shop.example/api",
        "--forwarded-prefix",
        "/v1",
        "--forwarded-headers",
    ];
    let layers = [
        client(),
        tower_httpsec::HttpsecClientLayer::sealed(bob(), trusting(&alice())),
    ];
    for (protocol, layer) in PROTOCOLS.into_iter().zip(layers) {
        for options in [&[][..], &["--preserve-host"]] {
            let gateway =
                Running::start(gateway(&application, protocol).args(public).args(options));
            let inner = format!("{}/v1", gateway.url);
            let proxy = hyper_client().map_request(move |mut request: http::Request<Body>| {
                *request.uri_mut() = request
                    .uri()
                    .path()
                    .replace("/api", &inner)
                    .parse()
                    .unwrap();
                with_header(request, "x-forwarded-host", "lie")
            });
            let response = layer
                .layer(proxy)
                .oneshot(get("https://shop.example/api/dir"))
                .await
                .unwrap();
            assert_eq!(
                response.headers()["location"],
                "https://shop.example/api/dir/"
            );
            assert_eq!(
                text(response).await,
                "for=127.0.0.1;host=\"shop.example\";proto=https"
            );
        }
    }
}

#[tokio::test]
async fn a_signed_host_cannot_add_to_the_forwarded_header() {
    let gateway = Running::start(&mut gateway(
        &serve(mirror()).await,
        &["--forwarded-headers"],
    ));
    let request = with_header(get(&gateway.url), "host", "a\",for=192.0.2.1");
    let response = client().layer(hyper_client()).oneshot(request).await;
    assert_eq!(response.unwrap().status(), 400);
}

#[tokio::test]
async fn cookie_lines_are_joined_and_via_is_added() {
    let gateway = Running::start(&mut gateway(&serve(mirror()).await, &[]));
    let http2 = Client::builder(TokioExecutor::new())
        .http2_only(true)
        .build_http();
    let request = with_header(get(&gateway.url), "cookie", "a=1");
    let request = with_header(request, "cookie", "b=2");
    let response = client()
        .layer(http2)
        .oneshot(with_header(request, "via", "1.1 edge"))
        .await
        .unwrap();
    let seen = text(response).await;
    assert_has(&seen, "\ncookie: a=1; b=2\n");
    assert_has(&seen, "\nvia: 1.1 edge\nvia: 2 httpsec\n");
}

#[tokio::test]
async fn a_get_keeps_a_body_of_unknown_length() {
    let (_gateway, url) = httpsy_gateway(&serve(echo()).await, &[]);
    let request = http::Request::get(url)
        .body(chunked(b"a query", 2))
        .unwrap();
    assert_eq!(
        text(HttpsyClient::new().request(request).await.unwrap()).await,
        "a query"
    );
}

#[tokio::test]
async fn forwarding_headers_are_opt_in_and_cannot_be_forged() {
    let application = serve(mirror()).await;
    let forged = [
        "forwarded",
        "x-forwarded-for",
        "x_forwarded_host",
        "x-forwarded-prefix",
        "x-real-ip",
    ];
    for protocol in PROTOCOLS {
        let seen = async |options: &[&str]| {
            let (sidecar, gateway) = pair(&application, protocol, options);
            let mut request = get(&sidecar.url);
            for name in forged {
                request = with_header(request, name, "lie");
            }
            (
                text(send(request).await).await,
                gateway.address().to_owned(),
            )
        };
        let (plain, _) = seen(&[]).await;
        assert_has(&plain, &format!("\nhost: {}\n", address_of(&application)));
        assert_eq!(plain.matches("lie").count(), forged.len());

        let (preserved, host) = seen(&["--preserve-host"]).await;
        assert_has(&preserved, &format!("\nhost: {host}\n"));
        assert!(!preserved.contains("lie"), "{preserved}");
        assert!(!preserved.contains("forwarded"), "{preserved}");

        let (forwarded, host) = seen(&["--forwarded-headers"]).await;
        assert!(!forwarded.contains("lie"), "{forwarded}");
        for line in [
            format!("\nhost: {}\n", address_of(&application)),
            format!("\nforwarded: for=127.0.0.1;host=\"{host}\";proto=http\n"),
            format!("\nx-forwarded-host: {host}\n"),
            "\nx-forwarded-for: 127.0.0.1\n".into(),
            "\nx-forwarded-proto: http\n".into(),
        ] {
            assert_has(&forwarded, &line);
        }
    }
}

#[tokio::test]
async fn trailers_pass_but_cannot_name_a_peer() {
    use http_body_util::BodyExt;

    let show =
        async |body: axum::body::Body| format!("{:?}", body.collect().await.unwrap().trailers());
    let application = serve(Router::new().fallback(show)).await;
    for options in [&[][..], &["--upstream-h2c"]] {
        let (_gateway, url) = httpsy_gateway(&application, options);
        let names = ["x-sum", "httpsec-peer-id"];
        let trailers: HeaderMap = names
            .map(|name| (name.parse().unwrap(), 1.into()))
            .into_iter()
            .collect();
        let body = Body::new(chunked(b"data", 2).with_trailers(async { Some(Ok(trailers)) }));
        let request = with_header(post(url.to_string(), body), "trailer", &names.join(", "));
        assert_eq!(
            text(HttpsyClient::new().request(request).await.unwrap()).await,
            r#"Some({"x-sum": "1"})"#
        );
    }
}

#[tokio::test]
async fn an_upload_does_not_count_against_the_upstream_timeout() {
    let (_gateway, url) = httpsy_gateway(&serve(echo()).await, &["--upstream-timeout", "1"]);
    let drip = stream::iter(0..15).then(async |_| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        Ok::<_, std::io::Error>("x")
    });
    let client = HttpsyClient::new();
    let slow = client.request(post(
        url.to_string(),
        Body::new(axum::body::Body::from_stream(drip)),
    ));
    let stalled = client.request(post(url.to_string(), stalling("x")));
    let (slow, stalled) = promptly(async { tokio::try_join!(slow, stalled) })
        .await
        .unwrap();
    assert_eq!(text(slow).await.len(), 15);
    assert_eq!(stalled.status(), 504);
}

#[tokio::test]
async fn connections_to_the_application_are_reused_and_replaced() {
    let port = free_port();
    // Starts an application that answers with the address that the request came from. It stops
    // when the returned sender is dropped.
    let start = async || {
        let app = Router::new()
            .fallback(async |from: ConnectInfo<std::net::SocketAddr>| from.to_string());
        let listener = tokio::net::TcpListener::bind(("127.0.0.1", port))
            .await
            .unwrap();
        let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
        let server = axum::serve(
            listener,
            app.into_make_service_with_connect_info::<std::net::SocketAddr>(),
        );
        let server = server.with_graceful_shutdown(async { drop(stopped.await) });
        (stop, tokio::spawn(server.into_future()))
    };
    for options in [&[][..], &["--upstream-h2c"]] {
        let gateway = Running::start(&mut gateway(&format!("http://127.0.0.1:{port}"), options));
        let client = client().layer(hyper_client());
        for _ in 0..2 {
            let (stop, server) = start().await;
            let mut sources = std::collections::HashSet::new();
            for _ in 0..20 {
                let response = client
                    .clone()
                    .oneshot(post(&gateway.url, "x"))
                    .await
                    .unwrap();
                assert_eq!(response.status(), 200);
                sources.insert(text(response).await);
            }
            assert!(sources.len() <= 3, "{sources:?}");
            drop(stop);
            promptly(server).await.unwrap().unwrap();
            let response = client.clone().oneshot(get(&gateway.url)).await.unwrap();
            assert_eq!(response.status(), 502);
        }
    }
}

#[tokio::test]
async fn an_httpsy_upstream_gets_the_body_of_a_get_and_keeps_its_name() {
    let (_inner, upstream) = httpsy_gateway(&serve(echo()).await, &[]);
    let (_outer, url) = httpsy_gateway(&upstream.to_string(), &[]);
    let request = get(url.to_string()).map(|_| Body::new(chunked(b"data", 2)));
    assert_eq!(
        text(HttpsyClient::new().request(request).await.unwrap()).await,
        "data"
    );
    assert_has(
        failure(&mut gateway(&upstream.to_string(), &["--preserve-host"])).await,
        "cannot rename",
    );
}
