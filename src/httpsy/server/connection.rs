//! Serves one connection until it closes, goes idle or is told to stop.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use http::{Extensions, Request, Response};
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;

use super::UpgradeFuture;
use super::idle::{Activity, IdleTimer};
use super::layer::Settings;
use crate::BoxError;
use crate::support::task::within;

/// How long a closing connection may stay open with no request and nothing to send.
const CLOSING_GRACE: Duration = Duration::from_secs(1);

/// The largest size of a request's headers, or of its trailers, over HTTP/2. h2 silently drops the
/// trailers beyond it, so it is well above hyper's default of 16 KiB.
const MAX_HEADER_LIST_SIZE: u32 = 128 << 10;

/// A hyper service that can be served on a task of its own.
pub(super) trait Application:
    Service<
        Request<Incoming>,
        Response = Response<Self::Body>,
        Error: Into<BoxError>,
        Future: Send + 'static,
    > + Send
    + 'static
{
    type Body: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static;
}

impl<S, B> Application for S
where
    S: Service<
            Request<Incoming>,
            Response = Response<B>,
            Error: Into<BoxError>,
            Future: Send + 'static,
        > + Send
        + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Body = B;
}

impl Settings {
    /// Waits for `handshake` to give a stream, and serves `app` on it over HTTP/1.1 or HTTP/2.
    ///
    /// Each request gets a copy of `extensions`. The layer's `shutdown` waits until `stopping` is
    /// dropped, which happens when this returns.
    pub(super) async fn serve<T>(
        &self,
        handshake: impl Future<Output = io::Result<T>>,
        app: impl Application,
        extensions: Extensions,
        mut stopping: watch::Receiver<bool>,
    ) where
        T: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let stream = match within(self.handshake_timeout, handshake).await {
            Ok(stream) => stream,
            Err(error) => return tracing::debug!(%error, "a TLS handshake failed"),
        };
        let activity = Activity::new();
        let stream = TokioIo::new(activity.watch(stream));
        let tracker = activity.clone();
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().extend(extensions.clone());
            UpgradeFuture::tracked(app.call(request), tracker.begin_request())
        });

        let mut builder = Builder::new(TokioExecutor::new());
        builder.http2().max_header_list_size(MAX_HEADER_LIST_SIZE);
        let mut connection = pin!(builder.serve_connection_with_upgrades(stream, service));
        let mut timer = IdleTimer::new(&activity, self.idle_timeout);
        tokio::select! {
            biased;
            result = &mut connection => return log_failure(result),
            _ = stopping.wait_for(|is_stopping| *is_stopping) => {}
            () = timer.until_idle() => {}
        }

        // Running requests may finish, but a peer that stops reading cannot hold the connection
        // open.
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            biased;
            result = connection => log_failure(result),
            () = timer.until_finished(CLOSING_GRACE) => {}
        }
    }
}

fn log_failure(result: Result<(), BoxError>) {
    if let Err(error) = result {
        tracing::debug!(%error, "a connection failed");
    }
}
