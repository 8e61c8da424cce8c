//! What the server subcommands share: listening, timeouts, reloading and draining.

use std::convert::Infallible;
use std::fmt::Display;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::ConnectInfo;
use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tower::{Layer, Service, ServiceExt};
use tower_http::trace::TraceLayer;
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;

use crate::server::signals::Signals;
use crate::socket::Socket;
use crate::terminal::say;

mod listener;
pub(crate) mod monitor;
pub(crate) mod signals;
#[cfg(unix)]
mod unix;

pub(crate) use listener::{Access, Listener};

/// How long a connection may be silent, or may refuse to read.
const PATIENCE: Duration = Duration::from_secs(60);

/// The size of a request's headers, or of its trailers, over HTTP/2. h2 cuts trailers down to it in
/// silence, so it is well above what a sealed record holds.
const MAX_FIELDS: u32 = 128 << 10;

/// What a server serves. A request that came over TCP has `ConnectInfo<SocketAddr>`.
pub(crate) trait App:
    Service<
        Request<Incoming>,
        Response = Response<Body>,
        Error = Infallible,
        Future: Send + 'static,
    > + Clone
    + Send
    + Sync
    + 'static
{
}

impl<S> App for S where
    S: Service<
            Request<Incoming>,
            Response = Response<Body>,
            Error = Infallible,
            Future: Send + 'static,
        > + Clone
        + Send
        + Sync
        + 'static
{
}

/// Logs a service's requests at the debug level.
pub(crate) fn app<S, B>(service: S) -> impl App
where
    S: Service<
            Request<Incoming>,
            Response = Response<B>,
            Error = Infallible,
            Future: Send + 'static,
        >,
    S: Clone + Send + Sync + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError> + Display> + Send + 'static,
{
    let traced = TraceLayer::new_for_http().on_failure(()).layer(service);
    traced.map_response(|response: Response<_>| response.map(Body::new))
}

#[derive(clap::Args)]
pub(crate) struct ListenArgs {
    /// The address to listen on, such as 127.0.0.1:3000 or unix:PATH. Port 0 takes a free one
    #[arg(long, value_name = "ADDR")]
    pub(crate) listen: String,
    /// How long requests may take to finish after SIGTERM
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = crate::options::limits::parse_seconds)]
    drain_timeout: Duration,
}

pub(crate) struct Server {
    pub(crate) listener: Listener,
    pub(crate) supervisor: Supervisor,
}

pub(crate) struct Supervisor {
    signals: Signals,
    drain_timeout: Duration,
    pub(crate) is_draining: Arc<AtomicBool>,
}

impl ListenArgs {
    /// Listens, and prints the start-up line.
    pub(crate) async fn bind(&self) -> Result<Server> {
        let server = self.bind_quietly(Access::Public).await?;
        server.announce()?;
        Ok(server)
    }

    /// For a command that can still fail to start once it has its address.
    pub(crate) async fn bind_quietly(&self, access: Access) -> Result<Server> {
        // Before the line is printed, so that whoever waits for it can send a signal at once.
        let signals = Signals::new()?;
        let supervisor = Supervisor {
            signals,
            drain_timeout: self.drain_timeout,
            is_draining: Arc::default(),
        };
        Ok(Server {
            listener: Listener::bind(&self.listen, access).await?,
            supervisor,
        })
    }
}

impl Server {
    pub(crate) fn announce(&self) -> std::io::Result<()> {
        say!("listening on {}", self.listener)
    }

    /// Serves HTTP/1.1 and HTTP/2 until SIGTERM, and calls `reload` on SIGHUP.
    pub(crate) async fn run(
        self,
        app: impl App,
        reload: impl AsyncFnMut() -> Result<()>,
    ) -> Result<()> {
        let Self {
            listener,
            mut supervisor,
        } = self;
        let connections = GracefulShutdown::new();
        tokio::select! {
            () = accept(listener, app, &connections) => {}
            () = supervisor.until_stopped(reload) => {}
        }
        supervisor.drain(connections.shutdown()).await
    }
}

impl Supervisor {
    pub(crate) async fn until_stopped(&mut self, mut reload: impl AsyncFnMut() -> Result<()>) {
        while self.signals.next_is_reload().await {
            match reload().await {
                Ok(()) => tracing::info!("reloaded"),
                Err(error) => {
                    tracing::error!(
                        "not reloaded, so what failed keeps its old settings: {error:#}"
                    )
                }
            }
        }
        self.is_draining.store(true, Relaxed);
    }

    /// A second signal does not wait.
    pub(crate) async fn drain(mut self, drained: impl Future<Output = ()>) -> Result<()> {
        let limit = self.drain_timeout;
        tokio::select! {
            result = tokio::time::timeout(limit, drained) => result.ok().with_context(|| format!("requests were still running after {limit:?}")),
            () = self.signals.stop() => anyhow::bail!("stopped with requests still running"),
        }
    }
}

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
        .header_read_timeout(PATIENCE);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(PATIENCE)
        .max_header_list_size(MAX_FIELDS);
    let connection = builder.serve_connection_with_upgrades(TokioIo::new(stream), service);
    // Those timers start only once the version of HTTP is known.
    let mut timer = pin!(tokio::time::sleep(PATIENCE));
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
