//! Server-sent events, each encrypted and authenticated as it is sent.
//!
//!     cargo run --example events

use std::time::Duration;

use axum::response::sse::{Event, Sse};
use axum::{Router, routing::get};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tower::{Layer, ServiceExt};
use tower_httpsec::{BoxError, HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let alice = Identity::generate("alice.example.com")?;
    let bob = Identity::generate("bob.example.com")?;

    let ticks = async |peer: Peer| {
        Sse::new(stream::iter(1..=3).then(move |tick| {
            let event = Event::default().data(format!("tick {tick} for {}", peer.id()));
            async {
                tokio::time::sleep(Duration::from_millis(300)).await;
                Ok::<_, BoxError>(event)
            }
        }))
    };
    let app = Router::new()
        .route("/ticks", get(ticks))
        .layer(HttpsecServerLayer::sealed(
            alice.clone(),
            Trust::certificate(bob.certificate()),
        ));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/ticks", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());

    let client = HttpsecClientLayer::sealed(bob, Trust::certificate(alice.certificate()))
        .layer(Client::builder(TokioExecutor::new()).build_http());
    let mut events = client
        .oneshot(http::Request::get(url).body(String::new())?)
        .await?
        .into_data_stream();
    // A stream that was cut on the way ends in an error, so the end of this loop is the server's
    // own.
    while let Some(event) = events.next().await {
        print!("{}", String::from_utf8_lossy(&event?));
    }
    Ok(())
}
