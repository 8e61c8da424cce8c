//! What operators see of `gateway` and `connect`: health, metrics and the access log.

use std::path::PathBuf;

use anyhow::Result;
use http::{Request, Response};
use tower_httpsec::HttpsecServerLayer;
use tower_httpsec::httpsec::Body;

use crate::options::trust::TrustArgs;
use crate::server::{Access, Listener, Server};
use crate::terminal::say;

mod access_log;
mod admin;
mod metrics;
mod visit;

use access_log::AccessLog;
use admin::Admin;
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

pub(crate) struct Monitor {
    pub(crate) metrics: Metrics,
    has_admin: bool,
    log: Option<AccessLog>,
}

impl MonitorArgs {
    /// The monitor lasts as long as the process, so that no request has a reference to count.
    pub(crate) async fn open(&self) -> Result<(&'static Monitor, Option<Listener>)> {
        let log = self
            .access_log
            .as_deref()
            .map(AccessLog::open)
            .transpose()?;
        let listener = match &self.admin {
            Some(address) => Some(Listener::bind(address, Access::Public).await?),
            None => None,
        };
        let monitor = Monitor {
            metrics: Metrics::new(),
            has_admin: listener.is_some(),
            log,
        };
        Ok((Box::leak(Box::new(monitor)), listener))
    }
}

impl Monitor {
    /// Prints the start-up lines, and serves the admin port for as long as `run` takes, which
    /// includes draining.
    pub(crate) async fn supervise(
        &'static self,
        (server, admin): (Server, Option<Listener>),
        (trust, responder): (&TrustArgs, Option<HttpsecServerLayer>),
        run: impl AsyncFnOnce(Server) -> Result<()>,
    ) -> Result<()> {
        server.announce()?;
        let result = match admin {
            Some(listener) => {
                say!("admin on {listener}")?;
                let is_draining = server.supervisor.is_draining.clone();
                let admin = Admin {
                    metrics: &self.metrics,
                    is_draining,
                    trust: trust.clone(),
                    responder,
                };
                tokio::select! {
                    result = run(server) => result,
                    () = admin.serve(listener) => Ok(()),
                }
            }
            None => run(server).await,
        };
        if let Some(log) = &self.log {
            log.flush().await;
        }
        result
    }

    /// Counts and logs what `respond` does with a request.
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

    /// Notes the result of a reload, and follows the access log's rotation.
    pub(crate) fn reloaded<T>(&self, result: Result<T>) -> Result<T> {
        self.metrics.reloaded(result.is_ok());
        self.log.iter().for_each(AccessLog::reopen);
        result
    }
}
