//! Sealed HTTPsec.

use std::sync::LazyLock;

use axum::Router;
use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::mpsc;
use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::{Body, Error, ErrorKind};
use tower_httpsec::pki::{Credentials, KeyAlgorithm};
use tower_httpsec::{BoxError, HttpsecClientLayer, HttpsecServerLayer, Identity};

use crate::support::*;

mod bodies;
mod capacity;
mod exchange;
mod grpc;
mod identities;
mod migration;
mod outside;
mod pool;
#[cfg(unix)]
mod proxies;
#[cfg(feature = "redis")]
pub(crate) mod redis;
mod replaced;
#[cfg(feature = "reqwest")]
mod reqwest;
mod stacks;
mod tampering;

fn ed25519(id: &str) -> Identity {
    Identity::new(Credentials::generate(id, KeyAlgorithm::Ed25519).unwrap()).unwrap()
}

/// alice and bob, with Ed25519 keys.
static PEERS: LazyLock<[Identity; 2]> = LazyLock::new(|| [ALICE, BOB].map(ed25519));

pub(crate) fn sealed_server() -> HttpsecServerLayer {
    HttpsecServerLayer::sealed(PEERS[0].clone(), trusting(&PEERS[1]))
}

pub(crate) fn sealed_client() -> HttpsecClientLayer {
    HttpsecClientLayer::sealed(PEERS[1].clone(), trusting(&PEERS[0]))
}

/// Calls `app` in memory, with bodies that stream.
async fn call(app: Router, request: Request<Body>) -> Result<Response<Body>, Error> {
    sealed_client()
        .layer(app.layer(sealed_server()))
        .oneshot(request)
        .await
}

/// Passes a request's body back as it comes.
fn mirror() -> Router {
    Router::new().fallback(async |body: axum::body::Body| body)
}

/// Counts the offers that reach `app`.
fn counting_offers(app: Router, offers: &Counter) -> Router {
    let offers = offers.clone();
    app.layer(tower::util::MapRequestLayer::new(
        move |request: axum::extract::Request| {
            is_offer(request.headers()).then(|| offers.add());
            request
        },
    ))
}
