//! What a server does on a signal: reload, or stop and drain.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::signals::{Signal, Signals};

/// Acts on signals for a server.
///
/// A server calls [`Self::reload_until_stopped`] while it serves. When that returns, it stops
/// accepting connections and calls [`Self::drain`].
pub(crate) struct Supervisor {
    signals: Signals,
    /// How long the requests that are running at a stop may take to finish.
    drain_timeout: Duration,
    /// Set when the server is told to stop. The admin port shares it, to fail its health check.
    pub(super) is_draining: Arc<AtomicBool>,
}

impl Supervisor {
    /// Starts to catch signals.
    pub(super) fn new(drain_timeout: Duration) -> std::io::Result<Self> {
        Ok(Self {
            signals: Signals::new()?,
            drain_timeout,
            is_draining: Arc::default(),
        })
    }

    /// Calls `reload` on each SIGHUP, and returns on SIGTERM or SIGINT. A reload that fails is
    /// logged, and the server goes on.
    pub(crate) async fn reload_until_stopped(
        &mut self,
        mut reload: impl AsyncFnMut() -> Result<()>,
    ) {
        while self.signals.next().await == Signal::Reload {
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

    /// Waits for `drained`, which ends when the last connection has closed. It fails if the drain
    /// timeout, or a second signal to stop, comes first.
    pub(crate) async fn drain(mut self, drained: impl Future<Output = ()>) -> Result<()> {
        let limit = self.drain_timeout;
        tokio::select! {
            result = tokio::time::timeout(limit, drained) => {
                result.ok().with_context(|| format!("requests were still running after {limit:?}"))
            }
            () = self.signals.wait_for_stop() => bail!("stopped with requests still running"),
        }
    }
}
