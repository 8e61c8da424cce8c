//! The client layer's tower service.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::Either;
use http::{Request, Response};
use tower::Service;

use super::requester::Requester;
use super::transport::{Transport, transport_error};
use crate::BoxError;
use crate::httpsec::{Body, Error};
use crate::support::task::{boxed_slow_path, opaque_future, take_ready};

/// The service of [`HttpsecClientLayer`](super::HttpsecClientLayer).
#[derive(Clone, Debug)]
pub struct HttpsecClient<S> {
    pub(super) inner: S,
    pub(super) requester: Arc<Requester>,
}

impl<S, B, R> Service<Request<B>> for HttpsecClient<S>
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Error;
    type Future = ClientFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.inner
            .poll_ready(cx)
            .map_err(|cause| transport_error(cause).with_unsent(true))
    }

    fn call(&mut self, request: Request<B>) -> ClientFuture {
        let transport = ServiceTransport {
            service: take_ready(&mut self.inner),
            is_ready: true,
        };
        let request = request.map(Body::new);
        ClientFuture(self.requester.clone().send(request, transport))
    }
}

opaque_future! {
    /// The response future of [`HttpsecClient`]. Dropping it at any point is safe.
    ClientFuture, Result<Response<Body>, Error>
}

/// The inner service, as the transport of one call.
struct ServiceTransport<S> {
    service: S,
    /// Whether the service is still ready from the caller's `poll_ready`. That serves for one
    /// message, and each further one must wait for the service again.
    is_ready: bool,
}

impl<S, R> Transport for ServiceTransport<S>
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    fn send(
        &mut self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, Error>> + Send {
        // Most calls send one message, and their future is then the inner service's own.
        if self.is_ready {
            self.is_ready = false;
            return Either::Left(self.service.call(request).map(adapt_result));
        }
        Either::Right(boxed_slow_path(|| async move {
            poll_fn(|cx| self.service.poll_ready(cx).map_err(transport_error)).await?;
            adapt_result(self.service.call(request).await)
        }))
    }

    fn release(&mut self) {
        if self.is_ready {
            // A clone of a tower service has reserved nothing, and dropping the original frees
            // what it had.
            self.service = self.service.clone();
            self.is_ready = false;
        }
    }
}

/// Gives the inner service's result our types of body and error.
fn adapt_result<R, E>(result: Result<Response<R>, E>) -> Result<Response<Body>, Error>
where
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    E: Into<BoxError>,
{
    let response = result.map_err(transport_error)?;

    // `ReqwestService` does not send a sealed request if its client would add headers outside the
    // seal. It gives a response with this extension instead.
    #[cfg(feature = "reqwest")]
    if let Some(leak) = response.extensions().get() {
        return Err(super::reqwest::refusal(leak));
    }
    Ok(response.map(Body::new))
}
