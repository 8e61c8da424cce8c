//! reqwest, which adds headers beneath any layer.

use std::sync::{Arc, Mutex};

use ::reqwest::{Client, ClientBuilder};
use tower_httpsec::reqwest::{ReqwestService, passive_client};

use super::*;

/// Starts a server that answers with what its handler saw. Returns its URL, and a log of all that
/// travelled in the clear.
async fn start() -> (String, Arc<Mutex<String>>) {
    let outside = Arc::new(Mutex::new(String::new()));
    let log = outside.clone();
    let spy = tower::util::MapRequestLayer::new(move |request: axum::extract::Request| {
        *log.lock().unwrap() += &format!("{} {:?}", request.uri(), request.headers());
        request
    });
    let handler = async |head: http::request::Parts, body: String| {
        let [authorization, key] =
            ["authorization", "x-api-key"].map(|name| head.headers.get(name));
        format!("{} {authorization:?} {key:?} {body}", head.uri)
    };
    (
        serve(
            Router::new()
                .fallback(handler)
                .layer(sealed_server())
                .layer(spy),
        )
        .await,
        outside,
    )
}

fn builder() -> ClientBuilder {
    Client::builder().no_proxy().user_agent("the \"agent\"")
}

fn with_cookie(url: &str) -> ClientBuilder {
    let jar = ::reqwest::cookie::Jar::default();
    jar.add_cookie_str("session=secret", &url.parse().unwrap());
    builder().cookie_provider(Arc::new(jar))
}

#[tokio::test]
async fn the_query_the_urls_credentials_and_a_requests_headers_are_sealed() {
    let (url, outside) = start().await;
    let full = url.replace("://", "://bob:secret@") + "/x?q=secret";
    let expected = r#"/x?q=secret Some("Basic Ym9iOnNlY3JldA==") Some("secret") a secret"#;

    let client = sealed_client().into_reqwest(builder()).unwrap();
    let first = client
        .post(&full)
        .header("x-api-key", "secret")
        .body("a secret")
        .send()
        .await
        .unwrap();
    let service = sealed_client().layer(ReqwestService::new(builder()).unwrap());
    let second = service
        .oneshot(with_header(post(&full, "a secret"), "x-api-key", "secret"))
        .await
        .unwrap();
    for response in [first, second.into()] {
        assert_eq!(response.url().as_str(), format!("{url}/x?q=secret"));
        assert_eq!(response.text().await.unwrap(), expected);
    }
    let outside = outside.lock().unwrap();
    assert!(outside.contains("agent"), "{outside}");
    assert!(!outside.contains("secret"), "{outside}");
    assert!(!outside.contains("Basic"), "{outside}");
}

#[tokio::test]
async fn default_headers_and_a_cookie_store_fail_before_anything_is_sent() {
    let (url, outside) = start().await;
    let with_default = |name: &'static str, is_sensitive| {
        let mut value = http::HeaderValue::from_static("secret");
        value.set_sensitive(is_sensitive);
        builder().default_headers(HeaderMap::from_iter([(
            http::HeaderName::from_static(name),
            value,
        )]))
    };
    let builders = || {
        [
            (with_default("x-api-key", false), "default header x-api-key"),
            (
                with_default("authorization", true),
                "default header authorization",
            ),
            (with_default("accept", false), "default header accept"),
            // In the client's `Debug` text, a value that ends in a backslash could hide the next
            // header.
            (
                with_default("x-api-key", false).user_agent("a\\"),
                "default header",
            ),
            (with_cookie(&url), "cookie store"),
        ]
    };
    for ((first, cause), (second, _)) in builders().into_iter().zip(builders()) {
        fails(
            sealed_client()
                .into_reqwest(first)
                .unwrap()
                .get(&url)
                .send()
                .await,
            cause,
        );
        let error = fails(
            sealed_client()
                .layer(ReqwestService::new(second).unwrap())
                .oneshot(get(&url))
                .await,
            cause,
        );
        assert_eq!(
            (error.kind(), error.may_have_run()),
            (ErrorKind::InvalidRequest, false)
        );
    }
    assert_eq!(*outside.lock().unwrap(), "");

    let standard = serve(
        Router::new()
            .fallback(async |headers: HeaderMap| format!("{:?}", headers["x-api-key"]))
            .layer(server()),
    )
    .await;
    let response = client()
        .into_reqwest(with_default("x-api-key", false))
        .unwrap()
        .get(&standard)
        .send()
        .await
        .unwrap();
    assert_eq!(response.text().await.unwrap(), "\"secret\"");
    let service = client().layer(ReqwestService::new(with_default("x-api-key", false)).unwrap());
    assert_eq!(
        text(service.oneshot(get(&standard)).await.unwrap()).await,
        "\"secret\""
    );
}

#[tokio::test]
async fn as_bare_middleware_it_keeps_a_stores_cookies_in() {
    let (url, outside) = start().await;
    let client = reqwest_middleware::ClientBuilder::new(passive_client(with_cookie(&url)).unwrap())
        .with(sealed_client());
    assert_eq!(client.build().get(&url).send().await.unwrap().status(), 200);
    assert!(!outside.lock().unwrap().contains("secret"));
}
