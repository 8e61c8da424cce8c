//! The HTTP client for HTTPSY URLs, as a tower service over the pool.

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use hyper::body::Incoming;
use tower::Service;

use super::HttpsyConnector;
use super::pool::Pool;
use crate::BoxError;
use crate::httpsy::{Error, KEY_IDENTIFIER};
use crate::support::task::opaque_future;

/// An HTTP client for HTTPSY URLs, with HTTP/2 where the server has it. Clones share their
/// connections.
///
/// Connections are pooled by key-id and locators, and close after 90 idle seconds. `Host` is the
/// locator that answered, which is also in the response's extensions. `B` is the type of request
/// bodies.
pub struct HttpsyClient<B>(Arc<Pool<B>>);

impl<B> HttpsyClient<B>
where
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Unpin + Send + 'static,
{
    /// A client with the default [`HttpsyConnector`].
    pub fn new() -> Self {
        Self::with_connector(HttpsyConnector::new())
    }

    /// A client that finds servers with the redirectories, CRLs and timeouts of `connector`.
    pub fn with_connector(connector: HttpsyConnector) -> Self {
        Self(Arc::new(Pool::new(HttpsyConnector {
            offers_http2: true,
            ..connector
        })))
    }

    /// Like [`with_connector`](Self::with_connector), but the client speaks only HTTP/1.1, which a
    /// WebSocket needs.
    pub fn http1_only(connector: HttpsyConnector) -> Self {
        Self(Arc::new(Pool::new(connector)))
    }

    /// Sends a request, once the server of its URL is authenticated.
    pub fn request(&self, mut request: Request<B>) -> ClientFuture {
        // The specification allows this header only in the upgrade request.
        request.headers_mut().remove(KEY_IDENTIFIER);
        ClientFuture(Box::pin(self.0.clone().send(request)))
    }
}

impl<B> Service<Request<B>> for HttpsyClient<B>
where
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Unpin + Send + 'static,
{
    type Response = Response<Incoming>;
    type Error = Error;
    type Future = ClientFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> ClientFuture {
        self.request(request)
    }
}

opaque_future! {
    /// The response future of [`HttpsyClient`].
    ClientFuture, Result<Response<Incoming>, Error>
}

impl<B> Default for HttpsyClient<B>
where
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Unpin + Send + 'static,
{
    fn default() -> Self {
        Self::new()
    }
}

impl<B> Clone for HttpsyClient<B> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<B> fmt::Debug for HttpsyClient<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpsyClient").finish_non_exhaustive()
    }
}
