//! Beside tower's and tower-http's layers.

use std::time::Duration;

use axum::Router;
use axum::response::Redirect;
use axum::routing::get as on_get;
use http::{Request, Response, StatusCode};
use tower::limit::ConcurrencyLimitLayer;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_http::decompression::{DecompressionLayer, RequestDecompressionLayer};
use tower_http::follow_redirect::FollowRedirectLayer;
use tower_http::limit::RequestBodyLimitLayer;
use tower_http::timeout::TimeoutLayer;
use tower_http::trace::TraceLayer;
use tower_httpsec::httpsec::{Body, Error, ErrorKind};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Peer};

use crate::support::*;

fn wordy() -> Router {
    Router::new().fallback(async || "word ".repeat(1000))
}

#[tokio::test]
async fn compression_works_on_the_applications_side() {
    let wire = Wire::new(wordy().layer(CompressionLayer::new()).layer(server()));
    for (cipher, codings) in [(false, "gzip"), (true, "gzip, x-httpsec/1.0-cipher")] {
        let client = ServiceBuilder::new()
            .layer(DecompressionLayer::new())
            .layer(client().cipher(cipher))
            .service(wire.clone());
        assert_eq!(
            text(client.oneshot(get(URL)).await.unwrap()).await,
            "word ".repeat(1000)
        );
        assert_eq!(wire.last().response.headers()["content-encoding"], codings);
        assert!(wire.last().response.body().len() < 200);
    }
}

#[tokio::test]
async fn compression_on_the_wrong_side_is_named() {
    let outside = Wire::new(wordy().layer(server()).layer(CompressionLayer::new()));
    let result = outside
        .send(&client(), with_header(get(URL), "accept-encoding", "gzip"))
        .await;
    fails(result, "Put Compression between");
    // Compression leaves ciphertext alone, since that has a `Content-Encoding` already.
    outside
        .send(
            &client().cipher(true),
            with_header(get(URL), "accept-encoding", "gzip"),
        )
        .await
        .unwrap();

    let inside = Wire::new(wordy().layer(CompressionLayer::new()).layer(server()));
    let result = client()
        .layer(DecompressionLayer::new().layer(inside.clone()))
        .oneshot(with_header(get(URL), "accept-encoding", "gzip"))
        .await;
    fails(result, "Put Decompression between");

    let gzip = inside
        .send(&client(), with_header(get(URL), "accept-encoding", "gzip"))
        .await
        .unwrap();
    let gzip = bytes(gzip).await;
    let upload = || with_header(post(URL, gzip.clone()), "content-encoding", "gzip");
    let right = Wire::new(
        echo()
            .layer(RequestDecompressionLayer::new())
            .layer(server()),
    );
    assert_eq!(
        text(right.send(&client().cipher(true), upload()).await.unwrap()).await,
        "word ".repeat(1000)
    );
    let wrong = Wire::new(
        echo()
            .layer(server())
            .layer(RequestDecompressionLayer::new()),
    );
    fails(
        wrong.send(&client(), upload()).await,
        "decompression outside its layer",
    );
    assert_has(wrong.last().reason(), "Put Decompression between");
}

#[tokio::test]
async fn every_hop_of_a_redirect_is_verified_with_its_own_token() {
    let (seen, mut lines) = tokio::sync::mpsc::unbounded_channel();
    let spy = move |app: Router| {
        let seen = seen.clone();
        app.layer(tower::util::MapRequestLayer::new(
            move |request: axum::extract::Request| {
                seen.send(directive(request.headers(), "token")).unwrap();
                request
            },
        ))
    };
    let carols = serve(spy(
        wordy().layer(HttpsecServerLayer::new(carol(), trusting(&bob())))
    ))
    .await;
    let open = serve(spy(wordy())).await;
    let to = |url: String| on_get(async move || Redirect::temporary(&url));
    let alices = Router::new()
        .route("/", to("/next".into()))
        .route("/next", to(carols))
        .route("/open", to(open));
    let alices = serve(spy(alices.layer(server()))).await;
    let layer = HttpsecClientLayer::new(bob(), trusting(&alice()).or(trusting(&carol())));
    let client = ServiceBuilder::new()
        .layer(FollowRedirectLayer::new())
        .layer(layer)
        .service(hyper_client());

    let response = client.clone().oneshot(get(&alices)).await.unwrap();
    assert_eq!(response.extensions().get::<Peer>().unwrap().id(), CAROL);
    fails(
        client.oneshot(get(format!("{alices}/open"))).await,
        "not behind HTTPsec",
    );

    // A request with no token is a handshake.
    let tokens: Vec<_> = std::iter::from_fn(|| lines.try_recv().ok()).collect();
    let [
        None,
        Some(first),
        Some(second),
        None,
        Some(at_carol),
        Some(third),
        None,
    ] = &tokens[..]
    else {
        panic!("{tokens:?}")
    };
    assert_eq!(first, second);
    assert_eq!(first, third);
    assert_ne!(first, at_carol);
}

#[tokio::test]
async fn trace_timeout_and_cors() {
    let timeout =
        TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, Duration::from_millis(50));
    let app = echo()
        .route("/slow", on_get(std::future::pending::<()>).layer(timeout))
        .route("/never", on_get(std::future::pending::<()>));
    // CORS goes outside the layer, since a browser's preflight cannot be authenticated.
    let outer = ServiceBuilder::new()
        .layer(TraceLayer::new_for_http())
        .layer(CorsLayer::permissive());
    let url = serve(
        app.layer(TraceLayer::new_for_http())
            .layer(server())
            .layer(outer),
    )
    .await;
    let traced = TraceLayer::new_for_http();
    let client = ServiceBuilder::new()
        .layer(&traced)
        .layer(client())
        .layer(&traced)
        .service(hyper_client());

    let response = client
        .clone()
        .oneshot(with_header(post(&url, "ping"), "origin", "http://a"))
        .await
        .unwrap();
    assert_eq!(response.headers()["access-control-allow-origin"], "*");
    let response = client
        .clone()
        .oneshot(get(format!("{url}/slow")))
        .await
        .unwrap();
    assert_eq!(response.status(), 504);
    let preflight = Request::options(&url)
        .header("origin", "http://a")
        .body(Body::empty())
        .unwrap();
    assert_eq!(
        hyper_client().request(preflight).await.unwrap().status(),
        200
    );

    let impatient = tower::timeout::Timeout::new(client.clone(), Duration::from_millis(50));
    let result = impatient.oneshot(get(format!("{url}/never"))).await;
    assert!(result.err().unwrap().is::<tower::timeout::error::Elapsed>());
    assert_eq!(
        text(client.oneshot(post(&url, "ping")).await.unwrap()).await,
        "ping"
    );
}

#[tokio::test]
async fn a_request_body_limit_on_either_side() {
    let limit = RequestBodyLimitLayer::new(100);
    let inside = serve(echo().layer(limit).layer(server())).await;
    let outside = serve(echo().layer(server()).layer(limit)).await;
    let call = async |url, len| {
        client()
            .layer(hyper_client())
            .oneshot(post(url, noise(len)))
            .await
    };
    assert_eq!(call(&inside, 100).await.unwrap().status(), 200);
    assert_eq!(call(&inside, 101).await.unwrap().status(), 413);
    assert_eq!(call(&outside, 100).await.unwrap().status(), 200);
    fails(
        call(&outside, 101).await,
        "the 413 Payload Too Large response",
    );
}

#[tokio::test]
async fn serve_dir_with_ranges_and_304() {
    let dir = Scratch::new();
    dir.write("file.bin", noise(200_000));
    let url = serve(
        Router::new()
            .fallback_service(server().layer(tower_http::services::ServeDir::new(dir.root()))),
    )
    .await
        + "/file.bin";
    for cipher in [false, true] {
        let call = async |request| {
            client()
                .cipher(cipher)
                .layer(hyper_client())
                .oneshot(request)
                .await
                .unwrap()
        };
        let whole = call(get(&url)).await;
        let modified = whole.headers()["last-modified"]
            .to_str()
            .unwrap()
            .to_owned();
        assert!(bytes(whole).await == noise(200_000));

        let part = call(with_header(get(&url), "range", "bytes=10-29")).await;
        assert_eq!(part.status(), 206);
        assert_eq!(part.headers()["content-range"], "bytes 10-29/200000");
        assert_eq!(part.headers()["content-length"], "20");
        assert_eq!(bytes(part).await, noise(30)[10..]);
        let response = call(with_header(get(&url), "if-modified-since", &modified)).await;
        assert_eq!(response.status(), 304);
        let response = call(Request::head(&url).body(Body::empty()).unwrap()).await;
        assert_eq!(response.headers()["content-length"], "200000");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrency_limits_never_deadlock() {
    let one = ConcurrencyLimitLayer::new(1);
    let app = ServiceBuilder::new()
        .layer(ConcurrencyLimitLayer::new(2))
        .layer(server())
        .layer(&one)
        .service(echo());
    let url = serve(Router::new().fallback_service(app)).await;
    for pool_size in [1, 2, 64] {
        let client = ServiceBuilder::new()
            .concurrency_limit(8)
            .layer(client().pool_size(pool_size))
            .layer(&one)
            .service(hyper_client());
        let calls = (0..40).map(|_| tokio::spawn(client.clone().oneshot(post(&url, "ping"))));
        for call in promptly(futures_util::future::join_all(calls)).await {
            assert_eq!(text(call.unwrap().unwrap()).await, "ping");
        }
    }
}

/// Retries after a challenge or an error status.
#[derive(Clone)]
struct UntilSuccess {
    retries_left: u8,
}

impl tower::retry::Policy<Request<String>, Response<Body>, Error> for UntilSuccess {
    type Future = std::future::Ready<()>;

    fn retry(
        &mut self,
        _: &mut Request<String>,
        result: &mut Result<Response<Body>, Error>,
    ) -> Option<Self::Future> {
        self.retries_left = self.retries_left.checked_sub(1)?;
        let failed = match result {
            Ok(response) => !response.status().is_success(),
            Err(error) => error.kind() == ErrorKind::Challenged,
        };
        failed.then(|| std::future::ready(()))
    }

    fn clone_request(&mut self, request: &Request<String>) -> Option<Request<String>> {
        Some(request.clone())
    }
}

#[tokio::test]
async fn each_retry_is_protected_anew() {
    let runs = Counter::default();
    let flaky = async move || {
        if runs.add() < 2 {
            StatusCode::BAD_GATEWAY
        } else {
            StatusCode::OK
        }
    };
    let wire = Wire::new(Router::new().fallback(flaky).layer(server()));
    let client = ServiceBuilder::new()
        .retry(UntilSuccess { retries_left: 5 })
        .layer(client())
        .service(wire.clone());
    let response = client
        .oneshot(Request::post(URL).body("x".to_owned()).unwrap())
        .await
        .unwrap();
    assert_eq!(response.status(), 200);
    let counts: Vec<_> = wire
        .log()
        .iter()
        .filter_map(|seen| directive(seen.request.headers(), "count"))
        .collect();
    assert_eq!(counts, ["1", "3", "5"]);
}
