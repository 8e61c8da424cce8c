//! Small helpers for futures and locks.

use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::BoxError;

pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Boxes a future that few requests need, such as a handshake's.
///
/// An async function is as large as the largest future that it awaits, and every request would pay
/// for moving those bytes. `start` builds the future here and not in the caller, whose stack frame
/// would otherwise need room for it on every poll.
#[cfg(feature = "httpsec")]
#[cold]
#[inline(never)]
pub(crate) fn boxed_slow_path<'a, F: Future + Send + 'a>(
    start: impl FnOnce() -> F,
) -> BoxFuture<'a, F::Output> {
    Box::pin(start())
}

/// Runs `work` on a thread that may block. If it panics, so does the caller.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(output) => output,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The work was cancelled because the runtime is shutting down, which drops this task too.
        Err(_) => std::future::pending().await,
    }
}

/// Gives `work` a time limit, and makes running out of it one more error.
pub(crate) async fn within<T, E: Into<BoxError>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, BoxError> {
    match tokio::time::timeout(limit, work).await {
        Ok(result) => result.map_err(Into::into),
        Err(_) => Err(format!("no answer in {limit:?}").into()),
    }
}

/// Locks `mutex`, even if it is poisoned. No lock in this crate guards an invariant that a panic
/// could break.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes the service that was polled ready, and leaves a clone behind.
pub(crate) fn take_ready<S: Clone>(service: &mut S) -> S {
    let clone = service.clone();
    std::mem::replace(service, clone)
}

/// Defines a public future type that wraps a boxed future, so that the API does not expose the box.
macro_rules! opaque_future {
    ($(#[$doc:meta])* $name:ident $(<$generic:ident>)?, $output:ty) => {
        $(#[$doc])*
        #[must_use = "futures do nothing unless polled"]
        pub struct $name$(<$generic>)?($crate::support::task::BoxFuture<'static, $output>);

        impl$(<$generic>)? Future for $name$(<$generic>)? {
            type Output = $output;

            fn poll(mut self: std::pin::Pin<&mut Self>, cx: &mut std::task::Context<'_>) -> std::task::Poll<$output> {
                self.0.as_mut().poll(cx)
            }
        }

        impl$(<$generic>)? std::fmt::Debug for $name$(<$generic>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}
pub(crate) use opaque_future;
