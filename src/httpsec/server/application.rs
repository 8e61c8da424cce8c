//! What lies behind the layer.

use http::{Request, Response};

use crate::BoxError;
use crate::httpsec::Body;

/// The inner service, ready for one call. Dropping it gives back what its readiness reserved, such as a place under
/// a concurrency limit.
pub(super) trait Application: Send + 'static {
    type Error;

    fn call(self, request: Request<Body>)
    -> impl Future<Output = Result<Response<Body>, Self::Error>> + Send;
}

impl<C, F, R, E> Application for C
where
    C: FnOnce(Request<Body>) -> F + Send + 'static,
    F: Future<Output = Result<Response<R>, E>> + Send,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Error = E;

    fn call(self, request: Request<Body>) -> impl Future<Output = Result<Response<Body>, E>> + Send {
        let response = self(request);
        async { Ok(response.await?.map(Body::new)) }
    }
}
