//! Keeps public-key work off the async threads, and within a cap.

use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::support::task::blocking;

/// A job that took longer than this was interrupted.
const MAX_REST: Duration = Duration::from_millis(1);

#[derive(Clone, Debug)]
pub(crate) struct Workers {
    permits: Arc<Semaphore>,
    /// Whoever is in [`run_quick`](Self::run_quick) holds a permit of this, which only counts them.
    callers: Arc<Semaphore>,
}

impl Workers {
    pub(crate) fn new(concurrency: usize) -> Self {
        Self {
            permits: Arc::new(Semaphore::new(concurrency.clamp(1, Semaphore::MAX_PERMITS))),
            callers: Arc::new(Semaphore::new(Semaphore::MAX_PERMITS)),
        }
    }

    /// Half the cores, which leaves the other half to requests that are already authenticated.
    pub(crate) fn default_concurrency() -> usize {
        (std::thread::available_parallelism().map_or(1, NonZero::get) / 2).max(1)
    }

    /// Work that `is_quick` costs about as much as waking a thread, so it runs in place unless more
    /// of it is waiting, as in a flood.
    pub(crate) async fn run_quick<T: Send + 'static>(
        &self,
        is_quick: bool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let _caller = self.callers.try_acquire();
        if is_quick {
            // On one thread, the others would otherwise never be seen waiting.
            tokio::task::yield_now().await;
            if self.callers.available_permits() == Semaphore::MAX_PERMITS - 1 {
                return work();
            }
            if self.permits.available_permits() == 0 {
                return self.run(|| then_rest(work)).await;
            }
        }
        self.run(work).await
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let permit = self.permits.clone().acquire_owned().await;
        // The work keeps the permit, so that hanging up frees no place while it still runs.
        blocking(move || {
            let _permit = permit;
            work()
        })
        .await
    }
}

/// The HTTP and the waking around a quick job cost the async threads as much again. Holding the
/// place for that long too counts it against the cap.
fn then_rest<T>(work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let output = work();
    std::thread::sleep(start.elapsed().min(MAX_REST));
    output
}
