//! The certificate store: its service, its client and its back ends, with the helpers that their
//! tests share.

use axum::Router;
use http::Response;
use tower::ServiceExt;
use tower_httpsec::CertStoreService;
use tower_httpsec::cert_store::{
    Body, CertStore, CertStoreClient, CrlQuery, ErrorKind, Import, MemoryCertStore, Query,
    SearchKey, StoreLocation,
};
use tower_httpsec::pki::{Bundle, Certificate, Credentials, Crl, Item};

use crate::support::*;

mod client;
mod ejbca;
mod import;
#[cfg(all(feature = "postgres", unix))]
mod postgres;
mod service;
#[cfg(feature = "sqlite")]
mod sqlite;
mod suite;
mod trust;

fn bundle<'a>(all: impl IntoIterator<Item = &'a Credentials>) -> Bundle {
    all.into_iter()
        .map(|one| Item::Certificate(one.certificate().clone()))
        .collect()
}

fn crl_bundle<'a>(all: impl IntoIterator<Item = &'a Crl>) -> Bundle {
    all.into_iter().cloned().map(Item::Crl).collect()
}

/// A store in memory with the certificates of `all`.
async fn holding(all: &[&Credentials]) -> MemoryCertStore {
    let store = MemoryCertStore::new();
    store.insert(bundle(all.iter().copied())).await.unwrap();
    store
}

fn router(store: impl CertStore) -> Router {
    Router::new().fallback_service(CertStoreService::new(store))
}

/// A client that calls `app` directly, with no socket.
fn client_of(app: Router) -> CertStoreClient {
    CertStoreClient::new::<String>(app, StoreLocation::under("http://store.example").unwrap())
}

/// The response to a GET of `target`.
async fn ask(service: &CertStoreService, target: &str) -> Response<Body> {
    promptly(service.clone().oneshot(get(target)))
        .await
        .unwrap()
}

fn name(text: &str) -> Query {
    Query::Name(text.into())
}

/// The `iHash` query that finds `crl`.
fn by_issuer(crl: &Crl) -> CrlQuery {
    CrlQuery::all_for(crl)[0]
}
