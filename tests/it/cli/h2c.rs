//! What an application that speaks HTTP/2 gets from the gateway, frame by frame.

use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::sync::mpsc;
use tower::{Layer, ServiceExt};
use tower_httpsec::HttpsecClientLayer;

use super::*;

const OPTIONS: &[&str] = &["--sealed", "--upstream-h2c"];

/// An HTTP/2 server that hands each stream to the test, which then plays the application. After a
/// request for `/last`, it shuts its connection down gracefully.
struct Application {
    url: String,
    streams: mpsc::UnboundedReceiver<(Request<RecvStream>, SendResponse<Bytes>)>,
}

impl Application {
    async fn start(builder: h2::server::Builder) -> Self {
        let (listener, address) = listen().await;
        let (accepted, streams) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            loop {
                let (socket, _) = listener.accept().await.unwrap();
                let mut connection = builder.handshake(socket).await.unwrap();
                while let Some(Ok((request, respond))) = connection.accept().await {
                    let is_last = request.uri().path() == "/last";
                    accepted.send((request, respond)).unwrap();
                    if is_last {
                        connection.graceful_shutdown();
                    }
                }
            }
        });
        Self {
            url: format!("http://{address}"),
            streams,
        }
    }

    async fn accept(&mut self) -> (Request<RecvStream>, SendResponse<Bytes>) {
        promptly(self.streams.recv()).await.unwrap()
    }
}

fn h2c_client() -> Client<HttpConnector, Body> {
    Client::builder(TokioExecutor::new())
        .http2_only(true)
        .build_http()
}

fn requester() -> HttpsecClientLayer {
    HttpsecClientLayer::sealed(bob(), trusting(&alice()))
}

/// Reads without giving any window back, and returns the reason of the reset that must follow.
async fn reset_of(mut body: RecvStream) -> Reason {
    loop {
        if let Err(error) = promptly(body.data())
            .await
            .expect("the upload ended cleanly")
        {
            return error.reason().unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_is_cut_never_ends_in_cancel() {
    let mut small_window = h2::server::Builder::new();
    small_window.initial_window_size(1000);
    let mut application = Application::start(small_window).await;
    let gateway = Running::start(&mut gateway(&application.url, OPTIONS));
    let client = requester().layer(h2c_client());
    // The first upload waits for its sender. The second is stuck at the application's window, and
    // the third is too, though the gateway has read all of it.
    let uploads: [fn() -> Body; 3] = [
        || stalling("one"),
        || stalling(noise(200_000)),
        || chunked(&noise(5000), 5000),
    ];
    for round in 0..60 {
        let call = tokio::spawn(
            client
                .clone()
                .oneshot(post(&gateway.url, uploads[round % 3]())),
        );
        let (request, mut respond) = application.accept().await;
        let mut body = request.into_body();
        promptly(body.data()).await.unwrap().unwrap();
        // The caller leaves, and its hyper resets the stream with CANCEL. Every other time that the
        // third upload is sent, it leaves only after the response has started.
        let _response = if round % 2 == 0 && round % 3 == 2 {
            let response = respond.send_response(Response::new(()), false).unwrap();
            drop(call.await.unwrap().unwrap());
            Some(response)
        } else {
            call.abort();
            None
        };
        assert_eq!(
            reset_of(body).await,
            Reason::INTERNAL_ERROR,
            "round {round}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_goes_on_after_a_response_that_is_whole() {
    let mut application = Application::start(h2::server::Builder::new()).await;
    let gateway = Running::start(&mut gateway(&application.url, OPTIONS));
    let (feed, upload) = Feed::new();
    let call = tokio::spawn(
        requester()
            .layer(h2c_client())
            .oneshot(post(&gateway.url, upload)),
    );
    let (request, mut respond) = application.accept().await;
    respond.send_response(Response::new(()), true).unwrap();
    assert_eq!(text(call.await.unwrap().unwrap()).await, "");
    feed.data("late").trailers("x-sum", "1");
    let mut body = request.into_body();
    assert_eq!(promptly(body.data()).await.unwrap().unwrap(), "late");
    assert!(promptly(body.data()).await.is_none());
    assert_eq!(body.trailers().await.unwrap().unwrap()["x-sum"], "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_wait_for_the_applications_limit_of_streams_and_outlive_its_connection() {
    let mut one_at_a_time = h2::server::Builder::new();
    one_at_a_time.max_concurrent_streams(1);
    let mut application = Application::start(one_at_a_time).await;
    let gateway = Running::start(&mut gateway(&application.url, OPTIONS));
    let client = requester().layer(h2c_client());
    let start = |path: &str| {
        tokio::spawn(
            client
                .clone()
                .oneshot(post(format!("{}{path}", gateway.url), noise(100_000))),
        )
    };
    for paths in [&["/"][..], &["/"; 10], &["/last"], &["/"]] {
        let calls: Vec<_> = paths.iter().map(|path| start(path)).collect();
        for _ in paths {
            let (request, mut respond) = application.accept().await;
            let mut body = request.into_body();
            let mut received = Vec::new();
            while let Some(piece) = promptly(body.data()).await.transpose().unwrap() {
                body.flow_control().release_capacity(piece.len()).unwrap();
                received.extend(piece);
            }
            assert!(received == noise(100_000));
            respond.send_response(Response::new(()), true).unwrap();
        }
        for call in calls {
            assert_eq!(promptly(call).await.unwrap().unwrap().status(), 200);
        }
        // The gateway must have read the application's GOAWAY before the next call.
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn trailers_arrive_whole_or_the_call_fails() {
    let mut application = Application::start(h2::server::Builder::new()).await;
    let gateway = Running::start(&mut gateway(&application.url, OPTIONS));
    let sidecar = Running::start(&mut connect(&gateway.url, OPTIONS));
    let client = Client::builder(TokioExecutor::new())
        .http2_only(true)
        .http2_max_header_list_size(1 << 20)
        .build_http();
    // gRPC writes 14,000 binary bytes in 18,667 characters, and a record holds 16,384.
    for (len, fits) in [
        (100, true),
        (16_330, true),
        (16_400, false),
        (18_667, false),
        (60_000, false),
        (500_000, false),
    ] {
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", 3.into());
        trailers.insert("detail-bin", "A".repeat(len).parse().unwrap());
        trailers.insert("after", 1.into());
        let call = tokio::spawn(client.request(post(&sidecar.url, "question")));
        let (_request, mut respond) = application.accept().await;
        let mut response = respond.send_response(Response::new(()), false).unwrap();
        response.send_data("answer".into(), false).unwrap();
        let body = call.await.unwrap().unwrap().into_body();
        response.send_trailers(trailers.clone()).unwrap();
        let received = promptly(body.collect()).await;
        if fits {
            assert!(received.unwrap().trailers() == Some(&trailers), "{len}");
        } else {
            fails(received, "stream error received");
        }

        let (feed, upload) = Feed::new();
        let _call = tokio::spawn(client.request(post(&sidecar.url, upload)));
        let (request, _respond) = application.accept().await;
        feed.trailers("detail-bin", &"A".repeat(len.min(60_000)));
        let received = promptly(request.into_body().trailers()).await;
        if fits {
            assert_eq!(received.unwrap().unwrap()["detail-bin"].len(), len);
        } else {
            let reason = received.unwrap_err().reason();
            assert_eq!(reason, Some(Reason::INTERNAL_ERROR), "{len}");
        }
    }
}
