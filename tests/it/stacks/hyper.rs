//! hyper with no axum, and each version of HTTP.

use std::convert::Infallible;

use http::{Request, Response, Version};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tower::{Layer, ServiceExt};
use tower_httpsec::Peer;
use tower_httpsec::httpsec::Body;

use crate::support::*;

async fn hello(request: Request<Body>) -> Result<Response<String>, Infallible> {
    Ok(Response::new(
        request.extensions().get::<Peer>().unwrap().id().to_string(),
    ))
}

#[tokio::test]
async fn around_a_hyper_service_or_a_tower_service() {
    let builder = Builder::new(TokioExecutor::new());
    let (listener, address) = listen().await;
    let accept = async || TokioIo::new(listener.accept().await.unwrap().0);
    let call = async || {
        let request = Request::get(format!("http://{address}/"))
            .body(http_body_util::Empty::<bytes::Bytes>::new())
            .unwrap();
        let stream = TokioIo::new(tokio::net::TcpStream::connect(address).await.unwrap());
        let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), stream);
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        let transport = tower::service_fn(move |request| sender.send_request(request));
        text(client().layer(transport).oneshot(request).await.unwrap()).await
    };
    let of_hyper = server().layer(hyper::service::service_fn(hello));
    let of_tower = TowerToHyperService::new(server().layer(tower::service_fn(hello)));
    let servers = async {
        builder
            .serve_connection(accept().await, of_hyper)
            .await
            .ok();
        builder
            .serve_connection(accept().await, of_tower)
            .await
            .ok();
    };
    let calls = async { [call().await, call().await] };
    let ((), answers) = promptly(async { tokio::join!(servers, calls) }).await;
    assert_eq!(answers, [BOB; 2]);
}

#[tokio::test]
async fn http_1_and_2_with_and_without_tls() {
    let app = echo().layer(server());
    let root = authority("root");
    let urls = [
        serve(app.clone()).await,
        serve_tls(&issue(&root, "127.0.0.1", as_is), app).await,
    ];
    for (url, version) in urls
        .iter()
        .flat_map(|url| [(url, Version::HTTP_11), (url, Version::HTTP_2)])
    {
        let connector = hyper_rustls::HttpsConnectorBuilder::new()
            .with_tls_config(tls_client_config(&root))
            .https_or_http();
        let connector = if version == Version::HTTP_2 {
            connector.enable_http2().build()
        } else {
            connector.enable_http1().build()
        };
        let transport = Client::builder(TokioExecutor::new())
            .http2_only(version == Version::HTTP_2)
            .build(connector);
        let client = client().cipher(true).layer(transport);
        for len in [0, 10, 300_000] {
            let response = client
                .clone()
                .oneshot(post(format!("{url}/a?b"), noise(len)))
                .await
                .unwrap();
            assert_eq!(response.version(), version);
            assert!(bytes(response).await == noise(len));
        }
    }
}

#[tokio::test]
async fn a_failure_of_the_transport_keeps_its_source() {
    let request = get(format!("http://127.0.0.1:{}/", free_port()));
    let result = client().layer(hyper_client()).oneshot(request).await;
    let error = fails(result, "refused");
    let source = std::error::Error::source(&error).unwrap();
    assert!(source.is::<hyper_util::client::legacy::Error>());
}
