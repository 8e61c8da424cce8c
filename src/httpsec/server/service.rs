//! The service, for tower and for hyper.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower::Service;

use super::dispatch::respond;
use super::settings::Responder;
use crate::BoxError;
use crate::httpsec::Body;
use crate::support::task::{opaque_future, take_ready};

/// The service of [`HttpsecServerLayer`](super::HttpsecServerLayer).
///
/// It is a tower service around a tower service, and a hyper service around a hyper service.
#[derive(Clone, Debug)]
pub struct HttpsecServer<S> {
    pub(super) inner: S,
    pub(super) responder: Arc<Responder>,
}

impl<S, B, R> Service<Request<B>> for HttpsecServer<S>
where
    S: Service<Request<Body>, Response = Response<R>, Future: Send> + Clone + Send + 'static,
    B: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = ServerFuture<S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let mut inner = take_ready(&mut self.inner);
        let application = move |request| inner.call(request);
        let request = request.map(Body::new);
        ServerFuture(respond(self.responder.clone(), request, application))
    }
}

impl<S, B, R> hyper::service::Service<Request<B>> for HttpsecServer<S>
where
    S: hyper::service::Service<Request<Body>, Response = Response<R>, Future: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = ServerFuture<S::Error>;

    fn call(&self, request: Request<B>) -> Self::Future {
        let inner = self.inner.clone();
        let application = move |request| inner.call(request);
        let request = request.map(Body::new);
        ServerFuture(respond(self.responder.clone(), request, application))
    }
}

opaque_future! {
    /// The response future of [`HttpsecServer`].
    ServerFuture<E>, Result<Response<Body>, E>
}
