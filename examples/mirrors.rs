//! One hash, two mirrors: the good one's download passes, and the corrupt one's does not.
//!
//!     cargo run --example mirrors

use axum::{Router, routing::get};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{Layer, ServiceExt};
use tower_httpsec::crypto_url::{ContentHasher, CryptoUrl, Profile};
use tower_httpsec::{BoxError, CryptoUrlVerifyLayer};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // The publisher makes a relative link, which any mirror can satisfy.
    let mut hasher = ContentHasher::new(None);
    hasher.update(b"the release");
    let link = CryptoUrl::new("app.bin", hasher.finish())?;
    println!("{link}");

    let mirrors = Router::new()
        .route("/good/app.bin", get("the release"))
        .route("/corrupt/app.bin", get("a trojan"));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, mirrors).into_future());

    let verify = CryptoUrlVerifyLayer::new().profile(Profile::download());
    let client = verify.layer(Client::builder(TokioExecutor::new()).build_http());
    for mirror in ["good", "corrupt"] {
        let request = link
            .resolve(&format!("http://{address}/{mirror}/"))?
            .request()
            .body(String::new())?;
        let download = client
            .clone()
            .oneshot(request)
            .await?
            .into_body()
            .bytes()
            .await;
        assert_eq!(download.is_ok(), mirror == "good");
        match download {
            Ok(content) => println!("{mirror}: verified {content:?}"),
            Err(error) => println!("{mirror}: refused: {error}"),
        }
    }
    Ok(())
}
