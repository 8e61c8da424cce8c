//! What operators see of `gateway` and `connect`: health, metrics and the access log.
//!
//! [`Monitor::watch`] follows each request as a [`Visit`]. When the visit ends, its summary goes to
//! the [`Metrics`] and the [`AccessLog`]. The [`Admin`] port serves the metrics and a health check.

use std::path::PathBuf;

use anyhow::Result;
use http::{Request, Response};
use tower_httpsec::httpsec::Body;

use crate::server::{Access, Listener, Server};
use crate::terminal::say;

mod access_log;
mod admin;
mod metrics;
mod visit;

use access_log::AccessLog;
use admin::Admin;
pub(crate) use admin::AdminSources;
pub(crate) use metrics::Metrics;
use visit::Visit;
pub(crate) use visit::{Refusal, note_peer};

#[derive(clap::Args)]
#[command(next_help_heading = "Monitoring")]
pub(crate) struct MonitorArgs {
    /// Serve /healthz and /metrics at this address or unix:PATH, to anyone who can reach it
    #[arg(long, value_name = "ADDR")]
    admin: Option<String>,
    /// Write a JSON line for each request, to standard output or to FILE, which SIGHUP opens again
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    access_log: Option<PathBuf>,
}

impl MonitorArgs {
    /// Opens the access log and binds the admin port, where they are asked for. The port's listener
    /// is for [`Monitor::announce_and_serve`].
    ///
    /// The monitor is leaked, so that requests can borrow it without counting references.
    pub(crate) async fn open(&self) -> Result<(&'static Monitor, Option<Listener>)> {
        let log = match &self.access_log {
            Some(path) => Some(AccessLog::open(path)?),
            None => None,
        };
        let admin_listener = match &self.admin {
            Some(address) => Some(Listener::bind(address, Access::Public).await?),
            None => None,
        };
        let monitor = Monitor {
            metrics: Metrics::new(),
            has_admin: admin_listener.is_some(),
            log,
        };
        Ok((Box::leak(Box::new(monitor)), admin_listener))
    }
}

/// Collects what happens to a server's requests and reloads. A process has one.
pub(crate) struct Monitor {
    pub(crate) metrics: Metrics,
    /// Without an admin port nobody can read the metrics, so requests are not counted.
    has_admin: bool,
    log: Option<AccessLog>,
}

impl Monitor {
    /// Prints the start-up lines, passes `server` to `serve`, and at last flushes the access log.
    ///
    /// The admin port is served until `serve` returns, so it still answers during the drain.
    pub(crate) async fn announce_and_serve(
        &'static self,
        server: Server,
        admin_listener: Option<Listener>,
        sources: AdminSources,
        serve: impl AsyncFnOnce(Server) -> Result<()>,
    ) -> Result<()> {
        server.announce()?;

        let result = match admin_listener {
            Some(listener) => {
                say!("admin on {listener}")?;
                let admin = Admin {
                    metrics: &self.metrics,
                    is_draining: server.supervisor.is_draining.clone(),
                    sources,
                };
                tokio::select! {
                    result = serve(server) => result,
                    () = admin.serve(listener) => Ok(()),
                }
            }
            None => serve(server).await,
        };

        if let Some(log) = &self.log {
            log.flush().await;
        }
        result
    }

    /// Passes a request to `respond`, and counts and logs the outcome.
    pub(crate) async fn watch<B, E, F: Future<Output = Result<Response<Body>, E>>>(
        &self,
        mut request: Request<B>,
        respond: impl FnOnce(Request<B>) -> F,
    ) -> Result<Response<Body>, E> {
        let is_watched =
            self.has_admin || self.log.is_some() || tracing::enabled!(tracing::Level::DEBUG);
        let visit = is_watched.then(|| Visit::begin(self, &mut request));

        let response = respond(request).await?;

        if let Some(visit) = visit {
            visit.finish(&response);
        }
        Ok(response)
    }

    /// The monitor's part of a reload. It notes in the metrics whether the rest worked, and in
    /// either case has the access log's file opened again, which may have been rotated.
    pub(crate) fn after_reload<T>(&self, result: &Result<T>) {
        self.metrics.note_reload(result.is_ok());
        if let Some(log) = &self.log {
            log.reopen();
        }
    }
}
