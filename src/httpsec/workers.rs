//! Keeps public-key work off the async threads, and within a cap.
//!
//! Anyone can send a handshake, and each costs a signature. With a cap on that work, a flood of
//! handshakes leaves the rest of the machine to the peers that are already authenticated.

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use crate::support::task::blocking;

/// The longest pause after a quick job. One that took longer than this was interrupted by the
/// system, and did not cost that much.
const MAX_PAUSE: Duration = Duration::from_millis(1);

/// Runs jobs on tokio's blocking threads, a few at a time. Clones share the cap.
#[derive(Clone, Debug)]
pub(crate) struct Workers {
    /// One permit for each job that may run at once.
    permits: Arc<Semaphore>,
    /// How many calls of [`run_quick`](Self::run_quick) are waiting or running.
    callers: Arc<AtomicUsize>,
}

/// Where a quick job runs.
#[derive(Debug, PartialEq)]
enum Placement {
    /// On the caller's thread, since no other job is about.
    InPlace,
    /// On a worker.
    Worker,
    /// On a worker, which then [pauses](run_then_pause), since all workers are busy.
    PacedWorker,
}

impl Workers {
    pub(crate) fn new(concurrency: usize) -> Self {
        Self {
            permits: Arc::new(Semaphore::new(concurrency.clamp(1, Semaphore::MAX_PERMITS))),
            callers: Arc::default(),
        }
    }

    /// Half the cores, which leaves the other half to requests that are already authenticated.
    pub(crate) fn default_concurrency() -> usize {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        (cores / 2).max(1)
    }

    /// Runs `job` on a worker, once one is free.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let permit = self.permits.clone().acquire_owned().await;
        // The job keeps the permit, so that a peer which hangs up frees no worker while its job
        // still runs.
        blocking(move || {
            let _permit = permit;
            job()
        })
        .await
    }

    /// As [`run`](Self::run), for a job that may be quick, as one with elliptic curves is.
    ///
    /// A job that `is_quick` costs about as much as waking a thread, so it runs in place while it
    /// is the only one. In a flood it goes to a worker like any other.
    pub(crate) async fn run_quick<T: Send + 'static>(
        &self,
        is_quick: bool,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let _counted = CountedCaller::new(&self.callers);
        if !is_quick {
            return self.run(job).await;
        }

        // Yielding lets the other callers be counted, even on a runtime with a single thread.
        tokio::task::yield_now().await;
        match self.placement() {
            Placement::InPlace => job(),
            Placement::Worker => self.run(job).await,
            Placement::PacedWorker => self.run(|| run_then_pause(job)).await,
        }
    }

    /// Where the quick job of a caller that has been counted should run.
    fn placement(&self) -> Placement {
        if self.callers.load(Relaxed) == 1 {
            Placement::InPlace
        } else if self.permits.available_permits() > 0 {
            Placement::Worker
        } else {
            Placement::PacedWorker
        }
    }
}

/// Counts one caller for as long as it is alive, so that a cancelled call stops counting too.
struct CountedCaller<'a>(&'a AtomicUsize);

impl<'a> CountedCaller<'a> {
    fn new(callers: &'a AtomicUsize) -> Self {
        callers.fetch_add(1, Relaxed);
        Self(callers)
    }
}

impl Drop for CountedCaller<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Runs `job`, and keeps its worker for as long again, which about halves the rate of handshakes.
///
/// The HTTP around a quick job costs the async threads as much as the job costs its worker, and the
/// cap alone does not count that. In the flood benchmark, a working peer's p99 latency is about
/// twice its quiet one with this pause, and three to four times without.
///
/// The thread sleeps because tokio's timer counts whole
/// milliseconds, and a job takes a fraction of one.
fn run_then_pause<T>(job: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let output = job();
    std::thread::sleep(start.elapsed().min(MAX_PAUSE));
    output
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    fn thread_id() -> thread::ThreadId {
        thread::current().id()
    }

    #[tokio::test]
    async fn only_a_quick_job_that_is_alone_runs_in_place() {
        let workers = Workers::new(1);
        assert_eq!(workers.run_quick(true, thread_id).await, thread_id());
        assert_ne!(workers.run_quick(false, thread_id).await, thread_id());

        let other_caller = CountedCaller::new(&workers.callers);
        assert_ne!(workers.run_quick(true, thread_id).await, thread_id());
        drop(other_caller);
        assert_eq!(workers.run_quick(true, thread_id).await, thread_id());
    }

    #[test]
    fn a_quick_job_is_paced_only_while_every_worker_is_busy() {
        let workers = Workers::new(2);
        let _callers = [(); 2].map(|()| CountedCaller::new(&workers.callers));
        let _busy = workers.permits.try_acquire().unwrap();
        assert_eq!(workers.placement(), Placement::Worker);

        let last_worker = workers.permits.try_acquire().unwrap();
        assert_eq!(workers.placement(), Placement::PacedWorker);
        drop(last_worker);
        assert_eq!(workers.placement(), Placement::Worker);
    }

    #[test]
    fn a_paced_job_keeps_its_worker_after_it_has_ended() {
        // A sleep never ends early, so this does not depend on the speed of the machine.
        let ended_at = run_then_pause(|| {
            thread::sleep(MAX_PAUSE);
            Instant::now()
        });
        assert!(ended_at.elapsed() >= MAX_PAUSE);
    }
}
