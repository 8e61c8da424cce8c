//! HTTPSY.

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

/// Under plain `axum::serve`.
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

/// Tells how it was reached.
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

async fn call(client: &HttpsyClient<Body>, url: &HttpsyUrl) -> Result<String, Error> {
    let response =
        promptly(client.request(http::Request::post(url).body("secret".into()).unwrap())).await?;
    Ok(text(response).await)
}

async fn call_once(url: &HttpsyUrl) -> Result<String, Error> {
    call(&HttpsyClient::new(), url).await
}

/// Answers the first request of each connection with `reply`, and then sends on all that it was
/// sent.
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
    scripted(format!(
        "HTTP/1.1 302 Found\r\nLocation: {location}\r\n\r\n"
    ))
    .await
    .0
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

async fn is_closed(stream: &mut (impl AsyncReadExt + Unpin)) -> bool {
    promptly(stream.read_u8()).await.is_err()
}
