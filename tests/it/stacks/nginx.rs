//! Through nginx, which ends TLS.

use axum::routing::any;
use http::{Request, StatusCode};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::{Layer, ServiceExt};
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::httpsec::{Body, Error};

use crate::support::*;

async fn call(
    nginx: &Nginx,
    layer: &HttpsecClientLayer,
    request: Request<Body>,
) -> Result<http::Response<Body>, Error> {
    let connector = hyper_rustls::HttpsConnectorBuilder::new()
        .with_tls_config(tls_client_config(&nginx.authority));
    let connector = connector.https_only().enable_all_versions().build();
    layer
        .layer(Client::builder(TokioExecutor::new()).build(connector))
        .oneshot(request)
        .await
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn the_proxy_never_sees_a_ciphered_body() {
    let app = echo()
        .route("/none", any(async || (StatusCode::NO_CONTENT, "x")))
        .route("/same", any(async || StatusCode::NOT_MODIFIED));
    let upstream = serve(app.layer(server())).await;
    let nginx = Nginx::start(
        free_port(),
        &format!("location / {{ proxy_pass {upstream}; proxy_set_header Host $http_host; }}"),
    )
    .await;
    for (cipher, body) in [(true, "the secret"), (false, "a postcard")] {
        let client = client().cipher(cipher);
        let response = call(
            &nginx,
            &client,
            post(format!("{}/a%2Fb?c", nginx.url), body),
        )
        .await
        .unwrap();
        assert_eq!(text(response).await, body);
        for (path, status) in [("none", 204), ("same", 304)] {
            let response = call(&nginx, &client, get(format!("{}/{path}", nginx.url)))
                .await
                .unwrap();
            assert_eq!(response.status(), status);
        }
    }
    let log = std::fs::read_to_string(nginx.dir.path("access.log")).unwrap();
    assert_has(&log, "a postcard");
    assert!(!log.contains("secret"), "{log}");
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_proxy_that_changes_the_host_and_the_prefix_needs_the_public_url() {
    let port = free_port();
    let told = serve(
        echo()
            .layer(server().public_url(format!("https://127.0.0.1:{port}/told").parse().unwrap())),
    )
    .await;
    let untold = serve(echo().layer(server())).await;
    let nginx = Nginx::start(
        port,
        &format!("location /told/ {{ proxy_pass {told}/; }} location /untold/ {{ proxy_pass {untold}/; }}"),
    )
    .await;
    let response = call(
        &nginx,
        &client(),
        post(format!("{}/told/a%20b?c", nginx.url), "x"),
    )
    .await
    .unwrap();
    assert_eq!(text(response).await, "x");
    fails(
        call(&nginx, &client(), get(format!("{}/untold/a", nginx.url))).await,
        "it needs its public URL",
    );
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn what_a_proxy_strips_or_compresses_is_named() {
    let pass = format!(
        "proxy_pass {}; proxy_set_header Host $http_host;",
        serve(echo().layer(server())).await
    );
    let locations = format!(
        "location /request {{ {pass} proxy_set_header Authorization \"\"; }}
        location /response {{ {pass} proxy_hide_header WWW-Authenticate; }}
        location /gzip {{ {pass} gzip on; gzip_types *; }}"
    );
    let nginx = Nginx::start(free_port(), &locations).await;
    for (path, cause) in [
        (
            "request",
            "a proxy may have removed the Authorization header",
        ),
        (
            "response",
            "a proxy may have removed the WWW-Authenticate header",
        ),
        ("gzip", "turn it off in proxies"),
    ] {
        let request = with_header(
            post(format!("{}/{path}", nginx.url), noise(500)),
            "accept-encoding",
            "gzip",
        );
        fails(call(&nginx, &client(), request).await, cause);
    }
}
