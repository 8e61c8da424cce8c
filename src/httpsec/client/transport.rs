//! The HTTP client beneath the layer.

use http::{Request, Response};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::BoxError;
use crate::httpsec::{Body, Error, ErrorKind};

/// Sends the messages of one call: its handshake, if it needs one, and each send of its request.
///
/// It is the inner tower service, or the rest of a reqwest client's middleware.
pub(super) trait Transport: Send {
    fn send(
        &mut self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, Error>> + Send;

    /// Gives back what the inner service reserved for this call when it was polled ready, such as a
    /// slot of a concurrency limit.
    ///
    /// A call does this before it waits for other calls, since they may need that slot to finish.
    fn release(&mut self) {}
}

/// Takes a permit of a pool. If it has to wait, it first [releases](Transport::release)
/// `transport`.
pub(super) async fn acquire_permit<'a>(
    permits: &'a Semaphore,
    transport: &mut impl Transport,
) -> SemaphorePermit<'a> {
    if let Ok(permit) = permits.try_acquire() {
        return permit;
    }
    transport.release();
    permits.acquire().await.expect("it is never closed")
}

pub(super) fn transport_error(cause: impl Into<BoxError>) -> Error {
    Error::new(ErrorKind::Transport, "the HTTP client failed").caused_by(cause)
}
