use std::task::{Context, Poll};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::connector::PinnedConnector;
use crate::BoxError;
use crate::crypto_url::{Body, Error};
use crate::support::task::opaque_future;

/// An HTTP/1.1 client whose connections all hold to one URL's pins.
/// [`Pinning::layer`](super::Pinning::layer) wraps it.
#[derive(Clone, Debug)]
pub struct PinnedClient(Client<PinnedConnector, Body>);

impl PinnedClient {
    pub(super) fn new(connector: PinnedConnector) -> Self {
        Self(
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .build(connector),
        )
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
