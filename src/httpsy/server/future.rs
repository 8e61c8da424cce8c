use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use http::Response;

use super::UpgradeBody;
use super::idle::InFlight;

pin_project_lite::pin_project! {
    /// The response future of [`TlsUpgrade`](super::TlsUpgrade).
    pub struct UpgradeFuture<F> {
        #[pin]
        inner: Option<F>,
        own: Option<Box<Response<&'static str>>>,
        in_flight: Option<InFlight>,
    }
}

impl<F> UpgradeFuture<F> {
    pub(super) fn ready(response: Response<&'static str>) -> Self {
        Self {
            inner: None,
            own: Some(Box::new(response)),
            in_flight: None,
        }
    }

    pub(super) fn inner(future: F) -> Self {
        Self {
            inner: Some(future),
            own: None,
            in_flight: None,
        }
    }

    /// Keeps a connection from counting as idle, until the response's body is done with.
    pub(super) fn tracked(future: F, in_flight: InFlight) -> Self {
        Self {
            inner: Some(future),
            own: None,
            in_flight: Some(in_flight),
        }
    }
}

impl<F: Future<Output = Result<Response<B>, E>>, B, E> Future for UpgradeFuture<F> {
    type Output = Result<Response<UpgradeBody<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.inner.as_pin_mut() {
            Some(inner) => inner.poll(cx).map_ok(|response| {
                response.map(|body| UpgradeBody::inner(body, this.in_flight.take()))
            }),
            None => Poll::Ready(Ok(this
                .own
                .take()
                .expect("polled after it was ready")
                .map(UpgradeBody::text))),
        }
    }
}

impl<F> fmt::Debug for UpgradeFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UpgradeFuture").finish_non_exhaustive()
    }
}
