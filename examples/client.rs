//! A hyper client to copy from. Start `server` first.
//!
//!     cargo run --example client -- bob.key bob.crt alice.crt http://127.0.0.1:3000/

use std::time::Duration;

use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{ServiceBuilder, ServiceExt};
use tower_httpsec::{BoxError, HttpsecClientLayer, Identity, Peer, Trust};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [key, certificate, trust, url] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: client KEY CERTIFICATE TRUST URL".into());
    };
    // Make it once and clone it: clones share the handshake.
    let client = ServiceBuilder::new()
        .timeout(Duration::from_secs(30))
        .layer(HttpsecClientLayer::sealed(
            Identity::from_files(key, certificate)?,
            Trust::from_path(trust)?,
        ))
        .service(Client::builder(TokioExecutor::new()).build_http());

    let (head, body) = client
        .oneshot(http::Request::post(url).body("two pears".to_owned())?)
        .await?
        .into_parts();
    let responder = head
        .extensions
        .get::<Peer>()
        .ok_or("a verified response has a peer")?;
    println!(
        "{} answered {}: {:?}",
        responder.id(),
        head.status,
        body.bytes().await?
    );
    Ok(())
}
