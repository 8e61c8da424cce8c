//! The HTTP client beneath the layer.

use http::{Request, Response};

use crate::BoxError;
use crate::httpsec::{Body, Error, ErrorKind};

pub(super) trait Transport: Send {
    fn send(
        &mut self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, Error>> + Send;

    /// Gives back what readiness reserved. Waiting with it could starve the calls that are being
    /// waited for.
    fn release(&mut self) {}
}

pub(super) fn transport_error(cause: impl Into<BoxError>) -> Error {
    Error::new(ErrorKind::Transport, "the HTTP client failed").caused_by(cause)
}
