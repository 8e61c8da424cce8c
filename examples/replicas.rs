//! Two replicas share their tokens on Redis, so one handshake serves for both.
//!
//!     redis-server --bind 127.0.0.1 --port 6380 --save '' &
//!     cargo run --features redis --example replicas -- redis://127.0.0.1:6380

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::{Router, routing::post};
use http::Request;
use tower::{Layer, ServiceExt, service_fn};
use tower_httpsec::httpsec::tokens::{RedisTokenStore, SealingKey};
use tower_httpsec::{BoxError, HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let redis = std::env::args().nth(1).ok_or("usage: replicas REDIS_URL")?;
    let alice = Identity::generate("alice.example.com")?;
    let bob = Identity::generate("bob.example.com")?;

    // Each of these would be a process of its own, with the same key and the same Redis.
    let mut replicas = Vec::new();
    for number in 1..=2 {
        let tokens = RedisTokenStore::connect(&*redis, SealingKey::from_identity(&alice)?).await?;
        let auth = HttpsecServerLayer::sealed(alice.clone(), Trust::certificate(bob.certificate()))
            .token_store(tokens);
        let handler =
            move |peer: Peer| async move { format!("replica {number} greets {}", peer.id()) };
        replicas.push(Router::new().route("/", post(handler)).layer(auth));
    }

    let turn = Arc::new(AtomicUsize::new(0));
    let balancer = service_fn(move |request| {
        replicas[turn.fetch_add(1, Relaxed) % 2]
            .clone()
            .oneshot(request)
    });
    let client =
        HttpsecClientLayer::sealed(bob, Trust::certificate(alice.certificate())).layer(balancer);
    for _ in 0..4 {
        let response = client
            .clone()
            .oneshot(Request::post("http://alice.example.com/").body(String::new())?)
            .await?;
        println!("{:?}", response.into_body().bytes().await?);
    }
    Ok(())
}
