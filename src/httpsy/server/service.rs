//! The service that sees each cleartext request, for tower and for hyper.

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::service::TowerToHyperService;
use tower::Service;

use super::layer::Settings;
use super::{UpgradeBody, UpgradeFuture};
use crate::BoxError;

/// The service of [`TlsUpgradeLayer`](super::TlsUpgradeLayer).
///
/// It is a tower service around a tower service, and a hyper service around a hyper service. Inside
/// TLS, the inner service gets requests with hyper's `Incoming` body.
#[derive(Clone, Debug)]
pub struct TlsUpgrade<S> {
    pub(super) inner: S,
    pub(super) settings: Arc<Settings>,
}

impl<S, B, R, Inside> Service<Request<B>> for TlsUpgrade<S>
where
    S: Service<Request<B>, Response = Response<R>> + Clone + Send + 'static,
    S: Service<Request<Incoming>, Response = Response<Inside>, Error: Into<BoxError>, Future: Send>,
    Inside: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<UpgradeBody<R>>;
    type Error = <S as Service<Request<B>>>::Error;
    type Future = UpgradeFuture<<S as Service<Request<B>>>::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        // Polling the inner service may reserve capacity in it. Unless cleartext is allowed, this
        // connection will never call that service, and must not hold such capacity while idle.
        if self.settings.allows_cleartext {
            Service::<Request<B>>::poll_ready(&mut self.inner, cx)
        } else {
            Poll::Ready(Ok(()))
        }
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let make_app = || TowerToHyperService::new(self.inner.clone());
        match self.settings.intercept(&mut request, make_app) {
            Some(response) => UpgradeFuture::ready(response),
            None => UpgradeFuture::inner(self.inner.call(request)),
        }
    }
}

impl<S, R> hyper::service::Service<Request<Incoming>> for TlsUpgrade<S>
where
    S: hyper::service::Service<
            Request<Incoming>,
            Response = Response<R>,
            Error: Into<BoxError>,
            Future: Send + 'static,
        >,
    S: Clone + Send + 'static,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<UpgradeBody<R>>;
    type Error = S::Error;
    type Future = UpgradeFuture<S::Future>;

    fn call(&self, mut request: Request<Incoming>) -> Self::Future {
        match self.settings.intercept(&mut request, || self.inner.clone()) {
            Some(response) => UpgradeFuture::ready(response),
            None => UpgradeFuture::inner(self.inner.call(request)),
        }
    }
}
