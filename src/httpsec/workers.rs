//! Keeps public-key work off the async threads, and within a cap.

use std::num::NonZero;
use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::support::task::blocking;

#[derive(Clone, Debug)]
pub(crate) struct Workers(Arc<Semaphore>);

impl Workers {
    pub(crate) fn new(concurrency: usize) -> Self {
        Self(Arc::new(Semaphore::new(concurrency.clamp(1, Semaphore::MAX_PERMITS))))
    }

    /// Half the cores, which leaves the other half to requests that are already authenticated.
    pub(crate) fn default_concurrency() -> usize {
        (std::thread::available_parallelism().map_or(1, NonZero::get) / 2).max(1)
    }

    pub(crate) async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let permit = self.0.clone().acquire_owned().await;
        // The work keeps the permit, so that hanging up frees no place while it still runs.
        blocking(move || {
            let _permit = permit;
            work()
        })
        .await
    }
}
