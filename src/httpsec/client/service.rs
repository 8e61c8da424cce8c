use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::{Request, Response};
use tower::Service;

use super::requester::Requester;
use super::transport::{Transport, transport_error};
use crate::BoxError;
use crate::httpsec::{Body, Error};
use crate::support::task::{BoxFuture, boxed_slow_path, opaque_future, take_ready};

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
            .map_err(|cause| transport_error(cause).unsent(true))
    }

    fn call(&mut self, request: Request<B>) -> ClientFuture {
        let inner = ServiceTransport {
            service: take_ready(&mut self.inner),
            is_ready: true,
        };
        ClientFuture(self.requester.clone().send(request.map(Body::new), inner))
    }
}

opaque_future! {
    /// The response future of [`HttpsecClient`]. Dropping it at any point is safe.
    ClientFuture, Result<Response<Body>, Error>
}

struct ServiceTransport<S> {
    service: S,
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
        if std::mem::take(&mut self.is_ready) {
            return Sending::Called {
                future: self.service.call(request),
            };
        }
        let future = boxed_slow_path(|| async move {
            poll_fn(|cx| self.service.poll_ready(cx).map_err(transport_error)).await?;
            Sending::Called {
                future: self.service.call(request),
            }
            .await
        });
        Sending::Unready { future }
    }

    fn release(&mut self) {
        if std::mem::take(&mut self.is_ready) {
            self.service = self.service.clone();
        }
    }
}

pin_project_lite::pin_project! {
    /// An `async fn` would hold the request twice over.
    #[project = Projection]
    enum Sending<'a, F> {
        Called { #[pin] future: F },
        Unready { future: BoxFuture<'a, Result<Response<Body>, Error>> },
    }
}

impl<F, R, E> Future for Sending<'_, F>
where
    F: Future<Output = Result<Response<R>, E>>,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    E: Into<BoxError>,
{
    type Output = Result<Response<Body>, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let response = match self.project() {
            Projection::Called { future } => ready!(future.poll(cx)).map_err(transport_error)?,
            Projection::Unready { future } => return future.as_mut().poll(cx),
        };
        #[cfg(feature = "reqwest")]
        if let Some(leak) = response.extensions().get() {
            return Poll::Ready(Err(super::reqwest::refusal(leak)));
        }
        Poll::Ready(Ok(response.map(Body::new)))
    }
}
