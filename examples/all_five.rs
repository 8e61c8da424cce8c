//! All five pieces in one stack. The connection is TLS to a key-id, the client is authenticated by
//! HTTPsec with a key from a certificate store, and the download is checked against the hash in its
//! link.
//!
//!     cargo run --example all_five

use std::time::Duration;

use axum::{Router, routing::get};
use tower::{ServiceBuilder, ServiceExt};
use tower_httpsec::cert_store::{
    CertStore, CertStoreClient, MemoryCertStore, StoreLocation, StoreTrust,
};
use tower_httpsec::crypto_url::{ContentHasher, CryptoUrl, Profile};
use tower_httpsec::httpsy::{HttpsyClient, HttpsyUrl};
use tower_httpsec::pki::{Credentials, KeyAlgorithm, Roots};
use tower_httpsec::{
    BoxError, CertStoreService, CryptoUrlVerifyLayer, HttpsecClientLayer, HttpsecServerLayer,
    Identity, Peer, TlsUpgradeLayer, Trust,
};

const REPORT: &str = "the annual report";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let ca = Credentials::generate_issuer("Example CA", KeyAlgorithm::EcdsaP256)?;
    let issue = |name| ca.issue(name, KeyAlgorithm::Rsa, Duration::from_secs(3600));
    let alice = issue("alice.example.com")?;
    let bob = issue("bob.example.com")?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = HttpsyUrl::from_certificate(alice.certificate(), [listener.local_addr()?.into()]);

    // The server. Its store is open to all, and is asked in memory for the keys of HTTPsec peers.
    let store = MemoryCertStore::new();
    store.insert(bob.certificate().clone().into()).await?;
    let store = CertStoreService::new(store);
    let lookup =
        CertStoreClient::new::<String>(store.clone(), StoreLocation::under("http://localhost")?);
    let trust = Trust::source(StoreTrust::new(
        lookup,
        Roots::new([ca.certificate().clone()])?,
    ));
    let app = Router::new()
        .route("/report", get(REPORT))
        .route_layer(HttpsecServerLayer::new(
            Identity::new(alice.clone())?,
            trust,
        ))
        .nest_service("/pki", store);
    tokio::spawn(
        axum::serve(listener, TlsUpgradeLayer::new(alice.clone()).wrap(app)).into_future(),
    );

    let mut hasher = ContentHasher::new(None);
    hasher.update(REPORT.as_bytes());
    let link = CryptoUrl::new(&url.join("/report")?.to_string(), hasher.finish())?;
    println!("{link}");

    let client = ServiceBuilder::new()
        .layer(CryptoUrlVerifyLayer::new().profile(Profile::download()))
        .layer(HttpsecClientLayer::new(
            Identity::new(bob)?,
            Trust::certificate(alice.certificate()),
        ))
        .service(HttpsyClient::new());
    let (head, body) = client
        .oneshot(link.request().body(String::new())?)
        .await?
        .into_parts();
    let responder = head
        .extensions
        .get::<Peer>()
        .ok_or("a verified response has a peer")?;
    println!("{} sent {:?}", responder.id(), body.bytes().await?);
    Ok(())
}
