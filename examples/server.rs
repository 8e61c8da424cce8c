//! A server to copy from. `client` and `reqwest_client` call it.
//!
//!     cargo run --features cli -- keygen alice.example.com --out alice
//!     cargo run --features cli -- keygen bob.example.com --out bob
//!     cargo run --example server -- alice.key alice.crt bob.crt 127.0.0.1:3000

use axum::{Router, routing::any};
use tower_httpsec::{BoxError, HttpsecServerLayer, Identity, Peer, Trust};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // Each refusal is an event, with its reason.
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let [key, certificate, trust, address] = &std::env::args().skip(1).collect::<Vec<_>>()[..]
    else {
        return Err("usage: server KEY CERTIFICATE TRUST ADDRESS".into());
    };
    let auth = HttpsecServerLayer::sealed(
        Identity::from_files(key, certificate)?,
        Trust::from_path(trust)?,
    );
    let app = Router::new().route("/", any(hello)).layer(auth);

    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}

async fn hello(peer: Peer, body: String) -> String {
    format!("hello {}, you sent {body:?}", peer.id())
}
