//! Requests, applications and servers.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower_httpsec::httpsec::Body;

pub(crate) const URL: &str = "http://alice.example.com/echo";

pub(crate) fn get(url: impl AsRef<str>) -> Request<Body> {
    Request::get(url.as_ref()).body(Body::empty()).unwrap()
}

pub(crate) fn post(url: impl AsRef<str>, body: impl Into<Body>) -> Request<Body> {
    Request::post(url.as_ref()).body(body.into()).unwrap()
}

pub(crate) fn with_header<B>(
    mut request: Request<B>,
    name: &'static str,
    value: &str,
) -> Request<B> {
    request
        .headers_mut()
        .append(name, value.as_bytes().try_into().unwrap());
    request
}

pub(crate) fn with_extension<B>(
    mut request: Request<B>,
    value: impl Clone + Send + Sync + 'static,
) -> Request<B> {
    request.extensions_mut().insert(value);
    request
}

pub(crate) async fn bytes<B: http_body::Body<Error: std::fmt::Debug>>(
    response: Response<B>,
) -> Bytes {
    response.into_body().collect().await.unwrap().to_bytes()
}

pub(crate) async fn text<B: http_body::Body<Error: std::fmt::Debug>>(
    response: Response<B>,
) -> String {
    String::from_utf8(bytes(response).await.into()).unwrap()
}

/// A body of unknown length, in pieces of `size`.
pub(crate) fn chunked(data: &[u8], size: usize) -> Body {
    let pieces: Vec<_> = data
        .chunks(size)
        .map(|piece| Ok::<_, Infallible>(Bytes::copy_from_slice(piece)))
        .collect();
    Body::new(axum::body::Body::from_stream(stream::iter(pieces)))
}

/// A body that sends `start`, and then neither goes on nor ends.
pub(crate) fn stalling(start: impl Into<Bytes>) -> Body {
    Body::new(axum::body::Body::from_stream(
        stream::iter([Ok::<_, Infallible>(start.into())]).chain(stream::pending()),
    ))
}

#[derive(Clone, Default)]
pub(crate) struct Counter(Arc<AtomicUsize>);

impl Counter {
    pub(crate) fn add(&self) -> usize {
        self.0.fetch_add(1, SeqCst)
    }

    pub(crate) fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// Answers everything with its body.
pub(crate) fn echo() -> Router {
    counting_echo(&Counter::default())
}

pub(crate) fn counting_echo(runs: &Counter) -> Router {
    let runs = runs.clone();
    let handler = move |body: Bytes| {
        runs.add();
        async { body }
    };
    Router::new()
        .fallback(handler)
        .layer(DefaultBodyLimit::disable())
}

pub(crate) async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Serves until the test ends, and returns `http://ADDRESS`.
pub(crate) async fn serve(app: Router) -> String {
    let (listener, address) = listen().await;
    tokio::spawn(
        axum::serve(
            listener.tap_io(|stream| stream.set_nodelay(true).unwrap()),
            app,
        )
        .into_future(),
    );
    format!("http://{address}")
}

pub(crate) fn hyper_client() -> Client<HttpConnector, Body> {
    Client::builder(TokioExecutor::new()).build_http()
}

/// Writes `request` as it is, and reads until the server closes.
pub(crate) async fn raw(
    address: impl tokio::net::ToSocketAddrs,
    request: impl AsRef<[u8]>,
) -> Vec<u8> {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(request.as_ref()).await.unwrap();
    let mut response = Vec::new();
    // A reset is one way to close.
    let _ = super::promptly(stream.read_to_end(&mut response)).await;
    response
}

/// Reads up to the blank line of a message, and no further.
pub(crate) async fn read_head(stream: &mut (impl AsyncReadExt + Unpin)) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(super::promptly(stream.read_u8()).await.unwrap());
    }
    String::from_utf8(head).unwrap()
}
