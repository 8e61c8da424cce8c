//! An axum server and a hyper client that authenticate each other, in each protocol, and an
//! intermediary that tries its luck.
//!
//!     cargo run --example quickstart

use std::sync::{Arc, Mutex};

use axum::{Router, routing::post};
use bytes::Bytes;
use http::Request;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::net::TcpListener;
use tower::{Layer, ServiceExt, service_fn};
use tower_httpsec::httpsec::Body;
use tower_httpsec::{BoxError, HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let alice = Identity::generate("alice.example.com")?;
    let bob = Identity::generate("bob.example.com")?;
    let alices_peers = Trust::certificate(bob.certificate());
    let bobs_peers = Trust::certificate(alice.certificate());

    println!("Sealed HTTPsec hides all but the method, the host and the path.");
    let server = HttpsecServerLayer::sealed(alice.clone(), alices_peers.clone());
    show(
        server,
        HttpsecClientLayer::sealed(bob.clone(), bobs_peers.clone()),
    )
    .await?;

    println!("\nHTTPsec/1.0 can cipher the body.");
    show(
        HttpsecServerLayer::new(alice, alices_peers),
        HttpsecClientLayer::new(bob, bobs_peers).cipher(true),
    )
    .await
}

async fn show(server: HttpsecServerLayer, auth: HttpsecClientLayer) -> Result<(), BoxError> {
    let app = Router::new()
        .route(
            "/orders",
            post(|peer: Peer, order: String| async move { format!("{order} for {}", peer.id()) }),
        )
        .layer(server);
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/orders?for=lunch", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());

    let http = Client::builder(TokioExecutor::new()).build_http::<Body>();
    let order = || Request::post(&url).body("two pears".to_owned());

    // Sits between the layer and the network. It keeps the last request, and may flip a bit of its
    // body.
    let seen = Arc::new(Mutex::new(Request::new(Bytes::new())));
    let intermediary = |flip: u8| {
        let http = http.clone();
        let seen = seen.clone();
        service_fn(move |request: Request<Body>| {
            let http = http.clone();
            let seen = seen.clone();
            let (head, body) = request.into_parts();
            async move {
                let mut bytes = body.bytes().await?.to_vec();
                bytes
                    .iter_mut()
                    .rev()
                    .take(1)
                    .for_each(|byte| *byte ^= flip);
                let request = Request::from_parts(head, Bytes::from(bytes));
                *seen.lock().unwrap() = request.clone();
                Ok::<_, BoxError>(http.request(request.map(Body::from)).await?)
            }
        })
    };

    let response = auth.layer(intermediary(0)).oneshot(order()?).await?;
    let responder = response
        .extensions()
        .get::<Peer>()
        .cloned()
        .ok_or("a verified response has a peer")?;
    let recorded = seen.lock().unwrap().clone();
    println!(
        "accepted: {} answered {:?}",
        responder.id(),
        response.into_body().bytes().await?
    );
    println!(
        "          on the wire: {} {:x}",
        recorded.uri(),
        recorded.body()
    );

    let tampered = auth.layer(intermediary(1)).oneshot(order()?).await;
    println!(
        "tampered: refused: {}",
        tampered.err().ok_or("a tampered request was accepted")?
    );

    let replayed = http.request(recorded.map(Body::from)).await?;
    assert_eq!(replayed.status(), 401);
    println!(
        "replayed: refused: {}, {:?}",
        replayed.status(),
        replayed.headers()["httpsec-rejection"]
    );
    Ok(())
}
