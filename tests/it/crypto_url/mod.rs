//! `crypto:` URLs. Expected hashes come from `tests/fixtures/links/make.sh`.

use axum::Router;
use axum::response::{IntoResponse, Redirect};
use axum::routing::any;
use bytes::Bytes;
use http::Response;
use tower::{Layer, ServiceExt};
use tower_httpsec::CryptoUrlVerifyLayer;
use tower_httpsec::crypto_url::{
    self, CryptoType, CryptoUrl, Error, ErrorKind, Profile, Retriever,
};

use crate::support::*;

mod content;
mod mail;
mod pins;
mod published;
mod readers;
mod redirects;
mod url;

const ARCHIVE: &str = "archive.tar.gz";

fn link(target: impl AsRef<str>, data: impl AsRef<str>) -> CryptoUrl {
    format!("crypto:{}[{}]", target.as_ref(), data.as_ref())
        .parse()
        .unwrap()
}

/// The datum `KIND_ALGORITHM` of a fixture.
fn datum(kind: &str, algorithm: &str, file: &str) -> String {
    format!("{kind}_{algorithm}={}", hash_of(algorithm, file))
}

fn archive_hash() -> String {
    datum("content", "sha256", ARCHIVE)
}

fn download() -> CryptoUrlVerifyLayer {
    CryptoUrlVerifyLayer::new().profile(Profile::download())
}

/// Requests `url` through `layer`, and leaves the body unread.
async fn send(
    layer: &CryptoUrlVerifyLayer,
    url: &CryptoUrl,
) -> Result<Response<crypto_url::Body>, Error> {
    let request = url.request().body(Default::default()).unwrap();
    promptly(layer.layer(hyper_client()).oneshot(request)).await
}

/// Requests `url` through `layer`, and reads the whole body.
async fn read(layer: &CryptoUrlVerifyLayer, url: &CryptoUrl) -> Result<Bytes, Error> {
    promptly(send(layer, url).await?.into_body().bytes()).await
}

/// The URL of a server that gives `response` to every request.
async fn serving(response: impl IntoResponse + Clone + Send + Sync + 'static) -> String {
    serve(Router::new().fallback(async move || response)).await + "/"
}

/// Serves the fixtures by name.
async fn files() -> String {
    serve_dir(fixture("links")).await
}

async fn serve_dir(dir: impl AsRef<std::path::Path>) -> String {
    serve(Router::new().fallback_service(tower_http::services::ServeDir::new(dir))).await
}

fn retriever() -> Retriever {
    Retriever::new(hyper_client())
}
