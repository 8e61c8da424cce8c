//! The layer as a tower service.

use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response};
use tower::{Service, ServiceExt};

use super::Body;
use super::exchange::Transport;
use super::layer::Settings;
use crate::BoxError;
use crate::crypto_url::Error;
use crate::support::task::{opaque_future, take_ready};

/// The service of [`CryptoUrlVerifyLayer`](super::CryptoUrlVerifyLayer).
#[derive(Clone, Debug)]
pub struct CryptoUrlVerify<S> {
    pub(super) inner: S,
    pub(super) settings: Arc<Settings>,
}

impl<S, B, R> Service<Request<B>> for CryptoUrlVerify<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + 'static,
    B: http_body::Body<Error: Into<BoxError>> + Default + Send + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Error;
    type Future = VerifyFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.inner.poll_ready(cx).map_err(Error::transport)
    }

    fn call(&mut self, request: Request<B>) -> VerifyFuture {
        let mut transport = ServiceTransport {
            service: take_ready(&mut self.inner),
            is_ready: true,
        };
        let settings = self.settings.clone();
        VerifyFuture(Box::pin(async move {
            let fetched = settings.exchange(request, &mut transport).await?;
            Ok(fetched.response)
        }))
    }
}

opaque_future! {
    /// The response future of [`CryptoUrlVerify`].
    VerifyFuture, Result<Response<Body>, Error>
}

/// The inner service for the length of one call, which may send several requests.
struct ServiceTransport<S> {
    service: S,
    /// True until the first request, for which the caller has polled the service ready. Each
    /// redirect must wait for readiness again.
    is_ready: bool,
}

impl<S, B: Send, R> Transport<B> for ServiceTransport<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>, Future: Send> + Send,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    async fn send(&mut self, request: Request<B>) -> Result<Response<Body>, Error> {
        if !self.is_ready {
            self.service.ready().await.map_err(Error::transport)?;
        }
        self.is_ready = false;

        let response = self.service.call(request).await.map_err(Error::transport)?;
        Ok(response.map(Body::new))
    }
}
