//! An HTTPSY server moves to a new port, and its URL keeps working.
//!
//!     cargo run --example moving_server

use axum::{Router, routing::get};
use http::Request;
use http_body_util::BodyExt;
use tokio::net::TcpListener;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyUrl, Redirectory};
use tower_httpsec::pki::{Credentials, KeyAlgorithm};
use tower_httpsec::{BoxError, TlsUpgradeLayer};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let credentials = Credentials::generate("wanderer", KeyAlgorithm::Ed25519)?;

    // The URL names the key, and a redirectory that stays put.
    let redirectory = Redirectory::new();
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url =
        HttpsyUrl::from_certificate(credentials.certificate(), [listener.local_addr()?.into()]);
    tokio::spawn(
        axum::serve(
            listener,
            Router::new().fallback_service(redirectory.clone()),
        )
        .into_future(),
    );
    println!("{url}");

    for _ in 0..2 {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let address = listener.local_addr()?;
        let tls = TlsUpgradeLayer::new(credentials.clone());
        let app = Router::new().route("/", get(format!("hello from port {}", address.port())));
        let server = tokio::spawn(axum::serve(listener, tls.wrap(app)).into_future());
        redirectory.insert(url.key_id(), [address.into()]);

        let response = HttpsyClient::new()
            .request(Request::get(&url).body(String::new())?)
            .await?;
        println!("{:?}", response.into_body().collect().await?.to_bytes());

        server.abort();
        tls.shutdown().await;
    }
    Ok(())
}
