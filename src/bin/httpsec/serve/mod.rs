//! What the server subcommands share: listening, timeouts, reloading and draining.

use std::convert::Infallible;
use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tokio::net::{TcpListener, TcpStream};
use tower::util::BoxCloneSyncService;
use tower::{Layer, Service, ServiceExt};
use tower_http::trace::TraceLayer;
use tower_httpsec::BoxError;

use crate::signals::Signals;
use crate::terminal::say;

/// How long a connection may be silent, or may refuse to read.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) type App = BoxCloneSyncService<Request<Incoming>, Response<axum::body::Body>, Infallible>;

/// Erases a service's type, and logs its requests at the debug level.
pub(crate) fn app<S, B>(service: S) -> App
where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>,
    S: Clone + Send + Sync + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError> + Display> + Send + 'static,
{
    let traced = TraceLayer::new_for_http().on_failure(()).layer(service);
    App::new(traced.map_response(|response: Response<_>| response.map(axum::body::Body::new)))
}

#[derive(clap::Args)]
pub(crate) struct ListenArgs {
    /// The address to listen on, such as 127.0.0.1:3000. Port 0 takes a free one
    #[arg(long, value_name = "ADDR")]
    listen: String,
    /// How long requests may take to finish after SIGTERM
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = crate::limits::parse_seconds)]
    drain_timeout: Duration,
}

pub(crate) struct Server {
    pub(crate) listener: TcpListener,
    pub(crate) supervisor: Supervisor,
}

pub(crate) struct Supervisor {
    signals: Signals,
    drain_timeout: Duration,
}

impl ListenArgs {
    pub(crate) async fn bind(&self) -> Result<Server> {
        // Before the line is printed, so that whoever waits for it can send a signal at once.
        let signals = Signals::new()?;
        let listener = TcpListener::bind(&self.listen)
            .await
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        // Connections inherit these. A peer that stops reading would otherwise hold its response for ever.
        let socket = socket2::SockRef::from(&listener);
        socket.set_tcp_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some(PATIENCE))?;
        say!("listening on http://{}", listener.local_addr()?)?;
        Ok(Server { listener, supervisor: Supervisor { signals, drain_timeout: self.drain_timeout } })
    }
}

impl Server {
    /// Serves HTTP/1.1 and HTTP/2 until SIGTERM, and calls `reload` on SIGHUP.
    pub(crate) async fn run(self, app: App, reload: impl AsyncFnMut() -> Result<()>) -> Result<()> {
        let Self { listener, mut supervisor } = self;
        let connections = GracefulShutdown::new();
        let accept = async {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(tokio::spawn(serve(stream, app.clone(), connections.watcher()))),
                    Err(error) => {
                        // Most likely out of file descriptors, which a busy loop would not help.
                        tracing::warn!("cannot accept a connection: {error}");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        };
        tokio::select! {
            () = accept => {}
            () = supervisor.until_stopped(reload) => {}
        }
        drop(listener);
        supervisor.drain(connections.shutdown()).await
    }
}

impl Supervisor {
    pub(crate) async fn until_stopped(&mut self, mut reload: impl AsyncFnMut() -> Result<()>) {
        while self.signals.next_is_reload().await {
            match reload().await {
                Ok(()) => tracing::info!("reloaded"),
                Err(error) => tracing::error!("not reloaded, so the old settings stand: {error:#}"),
            }
        }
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

async fn serve(stream: TcpStream, app: App, watcher: Watcher) {
    let has_spoken = AtomicBool::new(false);
    let service = hyper::service::service_fn(|request| {
        has_spoken.store(true, Relaxed);
        app.clone().oneshot(request)
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(PATIENCE);
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(PATIENCE);
    let connection = builder.serve_connection_with_upgrades(TokioIo::new(stream), service);
    // Those timers start only once the version of HTTP is known.
    let silent = async {
        tokio::time::sleep(PATIENCE).await;
        if has_spoken.load(Relaxed) {
            std::future::pending().await
        }
    };
    tokio::select! {
        result = watcher.watch(connection) => drop(result.inspect_err(|error| tracing::debug!("a connection failed: {error}"))),
        () = silent => {}
    }
}
