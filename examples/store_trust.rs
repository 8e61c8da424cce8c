//! A server trusts a CA and a certificate store: a new peer gets in once its certificate is
//! published.
//!
//!     cargo run --example store_trust

use std::time::Duration;

use axum::{Router, routing::get};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{Layer, ServiceExt};
use tower_httpsec::cert_store::{
    CertStore, CertStoreClient, MemoryCertStore, StoreLocation, StoreTrust,
};
use tower_httpsec::pki::{Credentials, KeyAlgorithm, Roots};
use tower_httpsec::{
    BoxError, CertStoreService, HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust,
};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let ca = Credentials::generate_issuer("Example CA", KeyAlgorithm::EcdsaP256)?;
    let alice = Identity::generate("alice.example.com")?;
    let bob = Identity::new(ca.issue(
        "bob.example.com",
        KeyAlgorithm::Rsa,
        Duration::from_secs(3600),
    )?)?;

    let store = MemoryCertStore::new();
    let store_url =
        serve(Router::new().fallback_service(CertStoreService::new(store.clone()))).await?;

    let http = Client::builder(TokioExecutor::new()).build_http();
    let lookup = CertStoreClient::new(http.clone(), StoreLocation::under(&store_url)?);
    let trust = Trust::source(StoreTrust::new(
        lookup,
        Roots::new([ca.certificate().clone()])?,
    ));
    let app = Router::new().route(
        "/",
        get(|peer: Peer| async move { format!("hello {}", peer.id()) }),
    );
    let url = serve(app.layer(HttpsecServerLayer::new(alice.clone(), trust))).await?;

    let client =
        HttpsecClientLayer::new(bob.clone(), Trust::certificate(alice.certificate())).layer(http);
    let request = http::Request::get(url).body(String::new())?;
    println!(
        "before: {}",
        client
            .clone()
            .oneshot(request.clone())
            .await
            .err()
            .ok_or("a stranger got in")?
    );
    store.insert(bob.certificate().clone().into()).await?;
    println!(
        "after:  {:?}",
        client.oneshot(request).await?.into_body().bytes().await?
    );
    Ok(())
}

async fn serve(app: Router) -> Result<String, BoxError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(url)
}
