//! The inner service, as the protocols see it.
//!
//! A tower service and a hyper service both become a closure that makes one call, so the rest of
//! the layer need not know which it has.

use futures_util::TryFutureExt;
use http::{Request, Response};

use crate::BoxError;
use crate::httpsec::Body;
use crate::support::task::BoxFuture;

/// The layer's answer to one request. `E` is the application's error, which passes through.
pub(super) type ResponseFuture<E> = BoxFuture<'static, Result<Response<Body>, E>>;

/// The inner service, ready for one call. Dropping it gives back what its readiness reserved, such
/// as a place under a concurrency limit.
pub(super) trait Application: Send + 'static {
    type Error;

    fn call(
        self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, Self::Error>> + Send;
}

impl<C, F, R, E> Application for C
where
    C: FnOnce(Request<Body>) -> F + Send + 'static,
    F: Future<Output = Result<Response<R>, E>> + Send,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Error = E;

    fn call(
        self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, E>> + Send {
        // An `async fn` would keep room for the request beside the future that has taken it.
        self(request).map_ok(|response| response.map(Body::new))
    }
}
