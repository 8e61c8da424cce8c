//! The HTTP client for one set of pins.

use std::task::{Context, Poll};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::connector::PinnedConnector;
use crate::BoxError;
use crate::crypto_url::{Body, Error};
use crate::support::task::opaque_future;

/// An HTTP/1.1 client whose connections have all been verified against one URL's pins. It is the
/// service that the layer given to [`Pinning::layer`](super::Pinning::layer) wraps.
#[derive(Clone, Debug)]
pub struct PinnedClient(Client<PinnedConnector, Body>);

impl PinnedClient {
    pub(super) fn new(connector: PinnedConnector) -> Self {
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .build(connector);
        Self(client)
    }
}

impl<B: http_body::Body<Error: Into<BoxError>> + Send + 'static> tower::Service<Request<B>>
    for PinnedClient
{
    type Response = Response<Incoming>;
    type Error = Error;
    type Future = PinnedFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> PinnedFuture {
        let response = self.0.request(request.map(Body::new));
        PinnedFuture(Box::pin(async { response.await.map_err(Error::transport) }))
    }
}

opaque_future! {
    /// The response future of [`PinnedClient`].
    PinnedFuture, Result<Response<Incoming>, Error>
}
