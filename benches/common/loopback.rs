//! Load over loopback: client and server on one thread, with keep-alive.

use std::net::SocketAddr;

use axum::Router;
use axum::serve::ListenerExt;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tower::{Service, ServiceExt};
use tower_httpsec::httpsec::Body;

use super::race::Contender;

const IN_FLIGHT: u64 = 32;

pub(crate) async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub(crate) async fn serve(app: Router) -> SocketAddr {
    let (listener, address) = listen().await;
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
    tokio::spawn(axum::serve(listener, app.into_make_service()).into_future());
    address
}

pub(crate) fn connector() -> HttpConnector {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.enforce_http(false);
    connector
}

pub(crate) fn http_client() -> Client<HttpConnector, Body> {
    Client::builder(TokioExecutor::new()).build(connector())
}

/// Reads a body and answers with 1 KiB.
pub(crate) fn app() -> Router {
    Router::new().route(
        "/orders",
        axum::routing::post(async |_: Bytes| super::exchange::response::<axum::body::Body>()),
    )
}

/// `start` gives the client and the maker of the nth request. Each response must be a 200 of `len`
/// bytes.
pub(crate) fn load<S, R, M>(len: usize, start: impl Future<Output = (S, M)>) -> Contender
where
    S: Service<Request<Body>, Response = Response<R>, Error: std::fmt::Debug + Send, Future: Send>
        + Clone
        + Send
        + 'static,
    R: http_body::Body<Data: Send, Error: std::fmt::Debug> + Send,
    M: Fn(u64) -> Request<Body> + Clone + Send + 'static,
{
    let runtime = super::runtime();
    let mut sent = 0;
    let (client, make) = runtime.block_on(start);
    Box::new(move |count| {
        let first = sent;
        sent += count;
        let lane = |lane| {
            let mut client = client.clone();
            let make = make.clone();
            async move {
                for number in (first + lane..sent).step_by(IN_FLIGHT as usize) {
                    let response = client
                        .ready()
                        .await
                        .unwrap()
                        .call(make(number))
                        .await
                        .unwrap();
                    assert_eq!(response.status(), 200);
                    assert_eq!(
                        response
                            .into_body()
                            .collect()
                            .await
                            .unwrap()
                            .to_bytes()
                            .len(),
                        len
                    );
                }
            }
        };
        runtime.block_on(async {
            (0..IN_FLIGHT)
                .map(lane)
                .collect::<JoinSet<_>>()
                .join_all()
                .await
        });
    })
}
