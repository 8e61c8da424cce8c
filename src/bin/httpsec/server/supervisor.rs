//! What a server does on a signal: reload, or stop and drain.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};

use super::signals::Signals;

pub(crate) struct Supervisor {
    pub(super) signals: Signals,
    pub(super) drain_timeout: Duration,
    pub(crate) is_draining: Arc<AtomicBool>,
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
