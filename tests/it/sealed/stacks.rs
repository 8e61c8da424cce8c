//! axum, hyper, tower-http and HTTPSY.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use axum::extract::{ConnectInfo, OriginalUri, Query};
use axum::response::Redirect;
use axum::response::sse::{Event, Sse};
use axum::routing::{any, post as on_post};
use futures_util::{StreamExt, stream};
use http::{Uri, Version};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tower::ServiceBuilder;
use tower_http::compression::CompressionLayer;
use tower_http::decompression::DecompressionLayer;
use tower_http::follow_redirect::FollowRedirectLayer;
use tower_http::services::ServeDir;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyConnector, HttpsyUrl, Secured};
use tower_httpsec::{Peer, TlsUpgradeLayer};

use super::*;

fn transport(version: Version) -> Client<hyper_util::client::legacy::connect::HttpConnector, Body> {
    Client::builder(TokioExecutor::new())
        .http2_only(version == Version::HTTP_2)
        .build_http()
}

#[tokio::test]
async fn axums_extractors_work_under_nest() {
    let handler = async |uri: Uri,
                         original: OriginalUri,
                         query: Query<BTreeMap<String, String>>,
                         from: ConnectInfo<SocketAddr>| {
        format!(
            "{} {} {:?} {}",
            uri.path_and_query().unwrap(),
            original.path_and_query().unwrap(),
            query.0,
            from.ip()
        )
    };
    let routes = Router::new().route("/x", on_post(handler));
    let inside = Router::new().nest("/api", routes.clone().layer(sealed_server()));
    let outside = Router::new()
        .nest("/api", routes.clone())
        .layer(sealed_server());
    let around =
        Router::new().fallback_service(sealed_server().layer(Router::new().nest("/api", routes)));
    for (app, version) in [inside, outside, around]
        .into_iter()
        .flat_map(|app| [(app.clone(), Version::HTTP_11), (app, Version::HTTP_2)])
    {
        let (listener, address) = listen().await;
        tokio::spawn(
            axum::serve(
                listener,
                app.into_make_service_with_connect_info::<SocketAddr>(),
            )
            .into_future(),
        );
        let response = sealed_client()
            .layer(transport(version))
            .oneshot(post(format!("http://{address}/api/x?a=b%20c"), ""))
            .await
            .unwrap();
        assert_eq!(response.version(), version);
        assert_eq!(
            text(response).await,
            r#"/x?a=b%20c /api/x?a=b%20c {"a": "b c"} 127.0.0.1"#
        );
    }
}

#[tokio::test]
async fn plain_hyper_streams_both_ways_with_trailers_in_either_version() {
    let (listener, address) = listen().await;
    let service = sealed_server().layer(hyper::service::service_fn(
        async |request: Request<Body>| {
            Ok::<_, std::convert::Infallible>(Response::new(request.into_body()))
        },
    ));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
            let service = service.clone();
            tokio::spawn(async move {
                builder
                    .serve_connection(TokioIo::new(stream), service)
                    .await
            });
        }
    });
    for (version, method) in [Version::HTTP_11, Version::HTTP_2]
        .into_iter()
        .flat_map(|version| [(version, "POST"), (version, "GET")])
    {
        let (feed, body) = Feed::new();
        feed.data("one");
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{address}/"))
            .body(body)
            .unwrap();
        let mut body = sealed_client()
            .layer(transport(version))
            .oneshot(request)
            .await
            .unwrap()
            .into_body();
        assert_eq!(next(&mut body).await, "one");
        feed.data(noise(300_000)).trailers("x-sum", "1");
        let rest = promptly(body.collect()).await.unwrap();
        assert_eq!(rest.trailers().unwrap()["x-sum"], "1");
        assert_eq!(rest.to_bytes(), noise(300_000));
    }
}

/// Sends one event, on a stream that then stays open.
pub(super) fn events() -> Router {
    let events = || {
        stream::iter([Ok::<_, BoxError>(Event::default().data("tick"))]).chain(stream::pending())
    };
    Router::new().route("/events", any(move || async move { Sse::new(events()) }))
}

#[tokio::test]
async fn an_event_arrives_while_its_stream_is_open() {
    let url = serve(events().layer(sealed_server())).await;
    let mut response = sealed_client()
        .layer(hyper_client())
        .oneshot(get(format!("{url}/events")))
        .await
        .unwrap();
    assert_eq!(response.headers()["content-type"], "text/event-stream");
    assert_eq!(next(response.body_mut()).await, "data: tick\n\n");
}

#[tokio::test]
async fn a_refusal_reaches_a_caller_that_is_still_uploading_or_waiting_to() {
    let limits = tower_httpsec::httpsec::BodyLimits::new().max_size(100);
    let url = serve(echo().layer(sealed_server().body_limits(limits))).await;
    let client = sealed_client().layer(hyper_client());
    fails(
        client.clone().oneshot(post(&url, noise(5_000_000))).await,
        "413",
    );
    let response = client
        .oneshot(with_header(post(&url, "x"), "expect", "100-continue"))
        .await
        .unwrap();
    assert_eq!(text(response).await, "x");
}

#[tokio::test]
async fn compression_works_on_either_side_of_the_seal() {
    let wordy = || Router::new().fallback(async || "word ".repeat(1000));
    let inside = Wire::new(
        wordy()
            .layer(CompressionLayer::new())
            .layer(sealed_server()),
    );
    let client = ServiceBuilder::new()
        .layer(DecompressionLayer::new())
        .layer(sealed_client())
        .service(inside.clone());
    assert_eq!(
        text(client.oneshot(get(URL)).await.unwrap()).await,
        "word ".repeat(1000)
    );
    assert!(inside.last().response.body().len() < 200);

    let outside = Wire::new(
        wordy()
            .layer(sealed_server())
            .layer(CompressionLayer::new()),
    );
    let client = ServiceBuilder::new()
        .layer(sealed_client())
        .layer(DecompressionLayer::new())
        .service(outside);
    assert_eq!(
        text(client.oneshot(get(URL)).await.unwrap()).await,
        "word ".repeat(1000)
    );
}

#[tokio::test]
async fn serve_dir_gives_ranges_and_304s() {
    let dir = Scratch::new();
    dir.write("file", noise(200_000));
    let url = serve(
        Router::new()
            .fallback_service(ServeDir::new(dir.root()))
            .layer(sealed_server()),
    )
    .await
        + "/file";
    let client = sealed_client().layer(hyper_client());
    let whole = client.clone().oneshot(get(&url)).await.unwrap();
    let modified = whole.headers()["last-modified"]
        .to_str()
        .unwrap()
        .to_owned();
    assert!(bytes(whole).await == noise(200_000));

    let part = client
        .clone()
        .oneshot(with_header(get(&url), "range", "bytes=100-49999"))
        .await
        .unwrap();
    assert_eq!(
        (
            part.status().as_u16(),
            part.headers()["content-range"].as_bytes()
        ),
        (206, &b"bytes 100-49999/200000"[..])
    );
    assert!(bytes(part).await == noise(200_000)[100..50_000]);
    let same = client
        .clone()
        .oneshot(with_header(get(&url), "if-modified-since", &modified))
        .await
        .unwrap();
    assert_eq!(same.status(), 304);
    let head = client
        .oneshot(Request::head(&url).body(Body::empty()).unwrap())
        .await
        .unwrap();
    assert_eq!(head.headers()["content-length"], "200000");
}

#[tokio::test]
async fn redirects_are_followed_to_their_sealed_location() {
    let last = serve(
        Router::new()
            .fallback(async |uri: Uri| uri.to_string())
            .layer(sealed_server()),
    )
    .await;
    let first = serve(
        Router::new()
            .fallback(move || async move { Redirect::to(&format!("{last}/there?q=1")) })
            .layer(sealed_server()),
    )
    .await;
    let client = ServiceBuilder::new()
        .layer(FollowRedirectLayer::new())
        .layer(sealed_client())
        .service(hyper_client());
    assert_eq!(
        text(client.oneshot(get(first)).await.unwrap()).await,
        "/there?q=1"
    );
}

#[tokio::test]
async fn over_httpsy() {
    let credentials = Credentials::generate("server", KeyAlgorithm::EcdsaP256).unwrap();
    let app = Router::new().fallback(async |peer: Peer, _: Secured, uri: Uri| {
        format!("{} {:?}", peer.id(), uri.query())
    });
    let (listener, address) = listen().await;
    let app = TlsUpgradeLayer::new(credentials.clone()).wrap(app.layer(sealed_server()));
    tokio::spawn(
        axum::serve(
            listener,
            app.into_make_service_with_connect_info::<SocketAddr>(),
        )
        .into_future(),
    );
    for transport in [
        HttpsyClient::new(),
        HttpsyClient::http1_only(HttpsyConnector::new()),
    ] {
        for locators in [1, 2] {
            let url = HttpsyUrl::from_certificate(
                credentials.certificate(),
                vec![address.into(); locators],
            );
            let request = Request::post(url.join("/x?y").unwrap())
                .body(Body::from("a"))
                .unwrap();
            let response = sealed_client()
                .layer(transport.clone())
                .oneshot(request)
                .await
                .unwrap();
            assert_eq!(text(response).await, "bob.example.com Some(\"y\")");
        }
    }
}
