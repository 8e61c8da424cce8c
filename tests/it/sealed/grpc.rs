//! tonic at both ends, wired as its generated code is.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, BufMut};
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Status, Streaming};
use tower::service_fn;
use tower_httpsec::Peer;
use tower_httpsec::httpsec::HttpsecClient;

use super::*;

/// Messages are text, so that no protobuf compiler is needed.
#[derive(Clone, Copy)]
struct Text;

impl Codec for Text {
    type Encode = String;
    type Decode = String;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Text {
    type Item = String;
    type Error = Status;

    fn encode(&mut self, item: String, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(item.as_bytes());
        Ok(())
    }
}

impl Decoder for Text {
    type Item = String;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<String>, Status> {
        Ok(Some(
            String::from_utf8(buffer.copy_to_bytes(buffer.remaining()).into()).unwrap(),
        ))
    }
}

/// A gRPC service that reports what its handlers saw on a channel.
#[derive(Clone)]
struct Service(mpsc::UnboundedSender<String>);

impl tonic::server::NamedService for Service {
    const NAME: &str = "test";
}

type Upload = tonic::Request<Streaming<String>>;

impl tower::Service<Request<tonic::body::Body>> for Service {
    type Response = Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<tonic::body::Body>) -> Self::Future {
        let mut grpc = tonic::server::Grpc::new(Text);
        let seen = self.0.clone();
        let unary = async |request: tonic::Request<String>| {
            let peer = request.extensions().get::<Peer>().unwrap().id();
            let mut response = tonic::Response::new(format!("{} {peer}", request.get_ref()));
            let token = request
                .metadata()
                .get("authorization")
                .ok_or_else(|| Status::unauthenticated("log in"))?;
            response.metadata_mut().insert("x-token", token.clone());
            Ok(response)
        };
        let download = async |_: tonic::Request<String>| {
            Ok(tonic::Response::new(stream::iter([
                Ok("one".to_owned()),
                Err(Status::data_loss("gone")),
            ])))
        };
        let both = async |request: Upload| {
            Ok(tonic::Response::new(
                request.into_inner().map_ok(|text| text.to_uppercase()),
            ))
        };
        let report = seen.clone();
        let upload = move |request: Upload| {
            let seen = report.clone();
            // The upload is read in a task, since a reset stream also drops the handler.
            let read = tokio::spawn(async move {
                let pieces = request.into_inner().inspect(|piece| {
                    drop(seen.send(format!("{:?}", piece.as_ref().map_err(Status::code))))
                });
                pieces
                    .try_collect::<String>()
                    .await
                    .map(tonic::Response::new)
            });
            async { read.await.unwrap() }
        };
        let slow = move |request: tonic::Request<String>| {
            seen.send(format!("{:?}", request.metadata().get("grpc-timeout")))
                .unwrap();
            std::future::pending::<Result<tonic::Response<String>, Status>>()
        };
        Box::pin(async move {
            Ok(match request.uri().path() {
                "/test/unary" => grpc.unary(service_fn(unary), request).await,
                "/test/download" => grpc.server_streaming(service_fn(download), request).await,
                "/test/upload" => grpc.client_streaming(service_fn(upload), request).await,
                "/test/both" => grpc.streaming(service_fn(both), request).await,
                _ => grpc.unary(service_fn(slow), request).await,
            })
        })
    }
}

type Transport = Client<HttpConnector, Body>;

async fn start() -> (http::Uri, Transport, mpsc::UnboundedReceiver<String>) {
    start_behind(sealed_server()).await
}

async fn start_behind(
    layer: HttpsecServerLayer,
) -> (http::Uri, Transport, mpsc::UnboundedReceiver<String>) {
    let (listener, address) = listen().await;
    let (report, seen) = mpsc::unbounded_channel();
    let server = tonic::transport::Server::builder()
        .layer(layer)
        .add_service(Service(report));
    tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
    let transport = Client::builder(TokioExecutor::new())
        .http2_only(true)
        .build_http();
    (
        format!("http://{address}").parse().unwrap(),
        transport,
        seen,
    )
}

async fn connect() -> (
    tonic::client::Grpc<HttpsecClient<Transport>>,
    mpsc::UnboundedReceiver<String>,
) {
    let (origin, transport, seen) = start().await;
    (
        tonic::client::Grpc::with_origin(sealed_client().layer(transport), origin),
        seen,
    )
}

fn path(method: &str) -> http::uri::PathAndQuery {
    format!("/test/{method}").parse().unwrap()
}

#[tokio::test]
async fn unary_calls_carry_metadata_and_error_statuses() {
    let (mut client, _) = connect().await;
    let mut request = tonic::Request::new("hello".to_owned());
    request
        .metadata_mut()
        .insert("authorization", "Bearer abc".parse().unwrap());
    let response = client.unary(request, path("unary"), Text).await.unwrap();
    assert_eq!(response.metadata().get("x-token").unwrap(), "Bearer abc");
    assert_eq!(response.extensions().get::<Peer>().unwrap().id(), ALICE);
    assert_eq!(response.into_inner(), "hello bob.example.com");

    let status = client
        .unary(tonic::Request::new(String::new()), path("unary"), Text)
        .await
        .unwrap_err();
    assert_eq!(
        (status.code(), status.message()),
        (Code::Unauthenticated, "log in")
    );
}

#[tokio::test]
async fn streams_flow_in_either_direction_and_in_both() {
    let (mut client, _seen) = connect().await;
    let request = tonic::Request::new(String::new());
    let mut download = client
        .server_streaming(request, path("download"), Text)
        .await
        .unwrap()
        .into_inner();
    assert_eq!(download.message().await.unwrap().unwrap(), "one");
    assert_eq!(download.message().await.unwrap_err().code(), Code::DataLoss);

    let pieces = stream::iter(["a".repeat(100_000), "b".into()]);
    let joined = client
        .client_streaming(tonic::Request::new(pieces), path("upload"), Text)
        .await
        .unwrap();
    assert!(joined.into_inner() == "a".repeat(100_000) + "b");

    let (sender, mut questions) = mpsc::unbounded_channel();
    let request = tonic::Request::new(stream::poll_fn(move |cx| questions.poll_recv(cx)));
    let mut answers = client
        .streaming(request, path("both"), Text)
        .await
        .unwrap()
        .into_inner();
    for question in ["one", "two"] {
        sender.send(question.to_owned()).unwrap();
        assert_eq!(
            promptly(answers.message()).await.unwrap().unwrap(),
            question.to_uppercase()
        );
    }
    drop(sender);
    assert_eq!(promptly(answers.message()).await.unwrap(), None);
}

#[tokio::test]
async fn a_deadline_reaches_the_handler_and_ends_the_call() {
    let (mut client, mut seen) = connect().await;
    // A first call makes the handshake, so that it does not count against the deadline.
    client
        .unary(tonic::Request::new(String::new()), path("unary"), Text)
        .await
        .unwrap_err();
    let mut request = tonic::Request::new(String::new());
    request.set_timeout(Duration::from_millis(500));
    let status = promptly(client.unary(request, path("slow"), Text))
        .await
        .unwrap_err();
    assert_has(status.message(), "as a gRPC server does at its deadline");
    assert_eq!(seen.recv().await.unwrap(), "Some(\"500000u\")");
}

#[tokio::test]
async fn an_upload_that_is_cut_is_an_error_to_the_handler() {
    // The upload is cut by a clean end, and by the reset that tonic takes for a clean end.
    for reset in [None, Some(h2::Reason::CANCEL)] {
        let (origin, transport, mut seen) = start().await;
        let (cut, is_cut) = tokio::sync::watch::channel(false);
        let cutting = transport.map_request(move |request: Request<Body>| {
            if is_offer(request.headers()) {
                return request;
            }
            let mut is_cut = is_cut.clone();
            let end =
                stream::iter(reset).map(|reason| Err(BoxError::from(h2::Error::from(reason))));
            let until = async move { drop(is_cut.wait_for(|is_cut| *is_cut).await) };
            request.map(|body| {
                Body::new(StreamBody::new(
                    http_body_util::BodyStream::new(body)
                        .err_into()
                        .take_until(until)
                        .chain(end),
                ))
            })
        });
        let mut client = tonic::client::Grpc::with_origin(sealed_client().layer(cutting), origin);
        let pieces = tonic::Request::new(stream::iter(["one".to_owned()]).chain(stream::pending()));
        let call =
            tokio::spawn(
                async move { client.client_streaming(pieces, path("upload"), Text).await },
            );
        assert_eq!(promptly(seen.recv()).await.unwrap(), "Ok(\"one\")");
        cut.send(true).unwrap();
        assert_eq!(promptly(seen.recv()).await.unwrap(), "Err(Unknown)");
        promptly(call).await.unwrap().unwrap_err();
    }
}

#[tokio::test]
async fn a_peer_that_is_removed_can_start_nothing_on_its_open_stream() {
    let layer = sealed_server();
    let (origin, transport, mut seen) = start_behind(layer.clone()).await;
    let mut client = tonic::client::Grpc::with_origin(sealed_client().layer(transport), origin);
    let (sender, mut pieces) = mpsc::unbounded_channel();
    let request = tonic::Request::new(stream::poll_fn(move |cx| pieces.poll_recv(cx)));
    let call =
        tokio::spawn(async move { client.client_streaming(request, path("upload"), Text).await });
    sender.send("one".to_owned()).unwrap();
    assert_eq!(promptly(seen.recv()).await.unwrap(), "Ok(\"one\")");
    layer.replace_trust(tower_httpsec::Trust::default());
    sender.send("two".to_owned()).unwrap();
    assert_eq!(promptly(seen.recv()).await.unwrap(), "Err(Unknown)");
    promptly(call).await.unwrap().unwrap_err();
}
