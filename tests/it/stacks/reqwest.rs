//! reqwest, with its `gzip` feature on.

use axum::Router;
use axum::response::Redirect;
use axum::routing::any;
use tower::{Layer, ServiceExt};
use tower_http::compression::CompressionLayer;
use tower_httpsec::httpsec::{Error, ErrorKind};
use tower_httpsec::reqwest::ReqwestService;
use tower_httpsec::{HttpsecServerLayer, Peer};

use crate::support::*;

async fn start() -> String {
    let app = echo()
        .route("/who", any(async |peer: Peer| peer.id().to_string()))
        .route("/wordy", any(async || "word ".repeat(1000)))
        .route("/moved", any(async || Redirect::temporary("/who")));
    serve(
        app.layer(CompressionLayer::new())
            .layer(HttpsecServerLayer::new(
                alice(),
                trusting(&bob()).or(trusting(&carol())),
            )),
    )
    .await
}

fn builder() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_proxy()
}

#[tokio::test]
async fn as_middleware() {
    let url = start().await;
    let client = client().cipher(true).into_reqwest(builder()).unwrap();
    let response = client
        .post(format!("{url}/orders?a=b c"))
        .json(&["pear"])
        .send()
        .await
        .unwrap();
    assert_eq!(response.url().as_str(), format!("{url}/orders?a=b%20c"));
    assert_eq!(response.extensions().get::<Peer>().unwrap().id(), ALICE);
    assert_eq!(response.json::<Vec<String>>().await.unwrap(), ["pear"]);

    let response = client
        .put(&url)
        .body(reqwest::Body::wrap(chunked(&noise(3_000_000), 50_000)))
        .send()
        .await
        .unwrap();
    assert!(response.bytes().await.unwrap() == noise(3_000_000));
    let response = client
        .get(format!("{url}/who"))
        .with_extension(carol())
        .send()
        .await
        .unwrap();
    assert_eq!(response.text().await.unwrap(), CAROL);

    let reqwest_middleware::Error::Middleware(error) =
        client.get(&url).bearer_auth("x").send().await.unwrap_err()
    else {
        panic!()
    };
    assert_eq!(
        error.downcast_ref::<Error>().unwrap().kind(),
        ErrorKind::InvalidRequest
    );
}

#[tokio::test]
async fn the_constructor_turns_off_decompression_and_redirects() {
    let url = start().await;
    let client = client().into_reqwest(builder().gzip(true)).unwrap();
    let response = client.get(format!("{url}/wordy")).send().await.unwrap();
    assert_eq!(response.text().await.unwrap(), "word ".repeat(1000));
    let asked = client
        .get(format!("{url}/wordy"))
        .header("accept-encoding", "gzip")
        .send()
        .await
        .unwrap();
    assert_eq!(asked.headers()["content-encoding"], "gzip");
    let response = client.get(format!("{url}/moved")).send().await.unwrap();
    assert_eq!(response.status(), 307);
}

#[tokio::test]
async fn a_client_that_was_left_as_it_is_fails_with_the_reason() {
    let url = start().await;
    let client = reqwest_middleware::ClientBuilder::new(builder().build().unwrap())
        .with(client())
        .build();
    let result = client
        .get(format!("{url}/wordy"))
        .header("accept-encoding", "gzip")
        .send()
        .await;
    fails(result, "turn it off in the HTTP client");
    fails(
        client.get(format!("{url}/moved")).send().await,
        "followed a redirect beneath",
    );
}

#[tokio::test]
async fn a_requests_timeout_still_applies() {
    let url = serve(
        Router::new()
            .route("/", axum::routing::post(std::future::pending::<()>))
            .layer(server()),
    )
    .await;
    let request = client()
        .into_reqwest(builder())
        .unwrap()
        .post(url)
        .timeout(std::time::Duration::from_millis(300));
    fails(promptly(request.send()).await, "timed out");
}

#[tokio::test]
async fn through_the_tower_adapter() {
    let url = start().await + "/orders";
    let client = client()
        .cipher(true)
        .layer(ReqwestService::new(builder()).unwrap());
    let response = reqwest::Response::from(client.oneshot(post(&url, "pear")).await.unwrap());
    assert_eq!(response.url().as_str(), url);
    assert_eq!(response.text().await.unwrap(), "pear");
}
