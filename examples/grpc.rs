//! gRPC with tonic at both ends. The generated health service stands in for your own.
//!
//!     cargo run --example grpc

use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tonic::transport::{Server, server::TcpIncoming};
use tonic_health::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::Layer;
use tower_httpsec::{BoxError, HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let alice = Identity::generate("alice.example.com")?;
    let bob = Identity::generate("bob.example.com")?;

    // A handler finds the `Peer` in `request.extensions()`.
    let (reporter, service) = tonic_health::server::health_reporter();
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?;
    let origin = format!("http://{}", incoming.local_addr()?).parse()?;
    let auth = HttpsecServerLayer::sealed(alice.clone(), Trust::certificate(bob.certificate()));
    tokio::spawn(
        Server::builder()
            .layer(auth)
            .add_service(service)
            .serve_with_incoming(incoming),
    );

    let transport = HttpsecClientLayer::sealed(bob, Trust::certificate(alice.certificate())).layer(
        Client::builder(TokioExecutor::new())
            .http2_only(true)
            .build_http(),
    );
    let mut client = HealthClient::with_origin(transport, origin);

    let response = client.check(HealthCheckRequest::default()).await?;
    let responder = response
        .extensions()
        .get::<Peer>()
        .ok_or("a verified response has a peer")?;
    println!(
        "unary:  {} is {:?}",
        responder.id(),
        response.get_ref().status()
    );

    let mut changes = client
        .watch(HealthCheckRequest::default())
        .await?
        .into_inner();
    println!("stream: {:?}", changes.message().await?);
    reporter
        .set_service_status("", ServingStatus::NotServing)
        .await;
    println!("stream: {:?}", changes.message().await?);
    Ok(())
}
