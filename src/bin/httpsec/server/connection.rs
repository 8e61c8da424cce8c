//! Accepting connections, and speaking HTTP/1.1 or HTTP/2 on each.

use std::future::pending;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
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

/// How long a peer may be silent, or may refuse to read, before its connection is closed. Without a
/// limit, a stranger could hold file descriptors for ever.
pub(super) const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// The limit on a request's headers, or on its trailers, over HTTP/2. h2 silently cuts trailers
/// down to this size, so it is well above what a sealed record holds.
const MAX_FIELDS_SIZE: u32 = 128 << 10;

/// Accepts connections until this future is dropped, and serves each on a task of its own. The
/// tasks outlive the future, and `connections` can then shut them down gracefully.
pub(super) async fn accept_all(listener: Listener, app: impl App, connections: &GracefulShutdown) {
    loop {
        let (stream, remote) = listener.accept().await;
        tokio::spawn(serve(stream, remote, app.clone(), connections.watcher()));
    }
}

/// Passes the requests of one connection to `app`, until the connection ends.
async fn serve(stream: Socket, remote: Option<SocketAddr>, app: impl App, watcher: Watcher) {
    let has_had_request = AtomicBool::new(false);
    let service = hyper::service::service_fn(|mut request: Request<Incoming>| {
        has_had_request.store(true, Relaxed);
        if let Some(remote) = remote {
            request.extensions_mut().insert(ConnectInfo(remote));
        }
        app.clone().oneshot(request)
    });
    let builder = builder();
    let connection = builder.serve_connection_with_upgrades(TokioIo::new(stream), service);

    // hyper's timers start only once it knows the version of HTTP, so the wait for the first
    // request needs a timer of ours.
    let stayed_silent = async {
        tokio::time::sleep(SILENCE_TIMEOUT).await;
        if has_had_request.load(Relaxed) {
            pending::<()>().await;
        }
    };
    tokio::select! {
        // The timer is polled first. A busy connection could use up the task's cooperative budget,
        // and tokio would then never let the timer fire.
        biased;
        () = stayed_silent => {}
        result = watcher.watch(connection) => {
            if let Err(error) = result {
                tracing::debug!("a connection failed: {error}");
            }
        }
    }
}

/// hyper's settings for both versions of HTTP.
fn builder() -> Builder<TokioExecutor> {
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
    builder
}
