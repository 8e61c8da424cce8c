//! Small helpers for futures and locks.

use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::BoxError;

pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Keeps a future that few requests need out of its caller's, and out of its stack frame. With
/// `Box::pin`, every poll would pay for room to build it in.
#[cfg(feature = "httpsec")]
#[cold]
#[inline(never)]
pub(crate) fn boxed_slow_path<'a, F: Future + Send + 'a>(
    start: impl FnOnce() -> F,
) -> BoxFuture<'a, F::Output> {
    Box::pin(start())
}

/// Runs `work` off the async threads. Its panic is the caller's.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work)
        .await
        .map_err(tokio::task::JoinError::try_into_panic)
    {
        Ok(output) => output,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task too.
        Err(Err(_)) => std::future::pending().await,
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

/// No lock here guards an invariant that a panic could break.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes the service that was polled ready, and leaves a clone behind.
pub(crate) fn take_ready<S: Clone>(service: &mut S) -> S {
    let clone = service.clone();
    std::mem::replace(service, clone)
}

/// Defines a public future that hides a boxed one.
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
