//! HTTPSY's client and server, over loopback, with the helpers that their tests share.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::ConnectInfo;
use axum::routing::any;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tower::Layer;
use tower_httpsec::TlsUpgradeLayer;
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::{Error, ErrorKind, HttpsyClient, HttpsyUrl, KeyId, Secured};
use tower_httpsec::pki::{Credentials, KeyAlgorithm};

use crate::support::*;

mod connections;
mod peers;
mod refusals;
mod search;
mod server;
mod url;

/// An upgrade request without the blank line that ends it.
const UPGRADE: &str =
    "OPTIONS * HTTP/1.1\r\nHost: a\r\nUpgrade: TLS/1.2\r\nConnection: Upgrade\r\n";

fn key() -> Credentials {
    Credentials::generate("server", KeyAlgorithm::EcdsaP256).unwrap()
}

fn key_id(credentials: &Credentials) -> KeyId {
    KeyId::sha256(credentials.certificate().public_key())
}

fn url_of(credentials: &Credentials, addresses: &[SocketAddr]) -> HttpsyUrl {
    HttpsyUrl::from_certificate(
        credentials.certificate(),
        addresses.iter().copied().map(Into::into),
    )
}

/// Serves `app` behind `layer` with plain `axum::serve`, and returns its address.
async fn start(layer: &TlsUpgradeLayer, app: Router) -> SocketAddr {
    let (listener, address) = listen().await;
    let app = layer
        .wrap(app)
        .into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

async fn start_echo(credentials: &Credentials, runs: &Counter) -> SocketAddr {
    start(
        &TlsUpgradeLayer::new(credentials.clone()),
        counting_echo(runs),
    )
    .await
}

/// A router that answers with the key-id or `cleartext`, the client's address, the version of HTTP
/// and the path.
fn mirror() -> Router {
    Router::new().fallback(
        async |tls: Option<Secured>, from: ConnectInfo<SocketAddr>, head: http::request::Parts| {
            let tls = tls.map_or("cleartext".into(), |tls| tls.key_id().to_string());
            format!(
                "{tls} {} {:?} {}",
                from.0.ip(),
                head.version,
                head.uri.path()
            )
        },
    )
}

/// Posts `secret` to `url`, and returns the response's text.
async fn call(client: &HttpsyClient<Body>, url: &HttpsyUrl) -> Result<String, Error> {
    let response =
        promptly(client.request(http::Request::post(url).body("secret".into()).unwrap())).await?;
    Ok(text(response).await)
}

async fn call_once(url: &HttpsyUrl) -> Result<String, Error> {
    call(&HttpsyClient::new(), url).await
}

/// Starts a server that answers the first request of each connection with `reply`. When a
/// connection closes, the receiver gets everything that the client sent on it.
async fn scripted(
    reply: impl Into<Vec<u8>>,
) -> (SocketAddr, tokio::sync::mpsc::UnboundedReceiver<String>) {
    let (listener, address) = listen().await;
    let reply = reply.into();
    let (sender, heard) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut all = read_head(&mut stream).await.into_bytes();
            let _ = stream.write_all(&reply).await;
            let _ = stream.read_to_end(&mut all).await;
            let _ = sender.send(String::from_utf8_lossy(&all).into_owned());
        }
    });
    (address, heard)
}

async fn redirecting_to(location: String) -> SocketAddr {
    let reply = format!("HTTP/1.1 302 Found\r\nLocation: {location}\r\n\r\n");
    let (address, _heard) = scripted(reply).await;
    address
}

/// Sends an upgrade request with these further lines, and reads the head of the answer.
async fn offer(address: SocketAddr, lines: &str) -> (TcpStream, String) {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream
        .write_all(format!("{UPGRADE}{lines}\r\n").as_bytes())
        .await
        .unwrap();
    let head = read_head(&mut stream).await;
    (stream, head)
}

async fn assert_closed(stream: &mut (impl AsyncReadExt + Unpin)) {
    let error = promptly(stream.read_u8()).await.unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::UnexpectedEof);
}
