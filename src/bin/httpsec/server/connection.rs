//! Accepting connections, and speaking HTTP/1.1 or HTTP/2 on each.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use axum::extract::ConnectInfo;
use http::Request;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tower::ServiceExt;

use super::{App, Listener};
use crate::socket::Socket;

/// How long a connection may be silent, or may refuse to read.
pub(super) const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// The size of a request's headers, or of its trailers, over HTTP/2. h2 cuts trailers down to it in
/// silence, so it is well above what a sealed record holds.
const MAX_FIELDS_SIZE: u32 = 128 << 10;

/// Serves each connection on a task of its own, until this is dropped.
pub(crate) async fn accept(listener: Listener, app: impl App, connections: &GracefulShutdown) {
    loop {
        let (stream, remote) = listener.accept().await;
        tokio::spawn(serve(stream, remote, app.clone(), connections.watcher()));
    }
}

async fn serve(stream: Socket, remote: Option<SocketAddr>, app: impl App, watcher: Watcher) {
    let has_spoken = AtomicBool::new(false);
    let service = hyper::service::service_fn(|mut request: Request<Incoming>| {
        has_spoken.store(true, Relaxed);
        if let Some(remote) = remote {
            request.extensions_mut().insert(ConnectInfo(remote));
        }
        app.clone().oneshot(request)
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(SILENCE_TIMEOUT);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(SILENCE_TIMEOUT)
        .max_header_list_size(MAX_FIELDS_SIZE);
    let connection = builder.serve_connection_with_upgrades(TokioIo::new(stream), service);
    // Those timers start only once the version of HTTP is known.
    let mut timer = pin!(tokio::time::sleep(SILENCE_TIMEOUT));
    let silent = poll_fn(|cx| {
        if has_spoken.load(Relaxed) {
            Poll::Pending
        } else {
            timer.as_mut().poll(cx)
        }
    });
    tokio::select! {
        // The timer first, which a busy connection would leave no budget.
        biased;
        () = silent => {}
        result = watcher.watch(connection) => drop(result.inspect_err(|error| tracing::debug!("a connection failed: {error}"))),
    }
}
