//! The response future of the server layer.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::Response;

use super::UpgradeBody;
use super::idle::InFlight;

pin_project_lite::pin_project! {
    /// The response future of [`TlsUpgrade`](super::TlsUpgrade).
    pub struct UpgradeFuture<F> {
        #[pin]
        state: State<F>,
    }
}

pin_project_lite::pin_project! {
    #[project = StateProjection]
    enum State<F> {
        // The inner service answers. `in_flight` passes to the response's body.
        Inner {
            #[pin]
            future: F,
            in_flight: Option<InFlight>,
        },
        // The layer answers by itself. The response is taken at the first poll.
        Own {
            response: Option<Box<Response<&'static str>>>,
        },
    }
}

impl<F> UpgradeFuture<F> {
    /// Gives a response of the layer's own.
    pub(super) fn ready(response: Response<&'static str>) -> Self {
        let response = Some(Box::new(response));
        Self {
            state: State::Own { response },
        }
    }

    /// Gives the inner service's response to a cleartext request.
    pub(super) fn inner(future: F) -> Self {
        Self {
            state: State::Inner {
                future,
                in_flight: None,
            },
        }
    }

    /// Gives the inner service's response, and keeps the connection from counting as idle until the
    /// response's body is dropped.
    pub(super) fn tracked(future: F, in_flight: InFlight) -> Self {
        Self {
            state: State::Inner {
                future,
                in_flight: Some(in_flight),
            },
        }
    }
}

impl<F: Future<Output = Result<Response<B>, E>>, B, E> Future for UpgradeFuture<F> {
    type Output = Result<Response<UpgradeBody<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let response = match self.project().state.project() {
            StateProjection::Inner { future, in_flight } => {
                let response = ready!(future.poll(cx))?;
                response.map(|body| UpgradeBody::inner(body, in_flight.take()))
            }
            StateProjection::Own { response } => {
                let response = response.take().expect("polled after it was ready");
                response.map(UpgradeBody::text)
            }
        };
        Poll::Ready(Ok(response))
    }
}

impl<F> fmt::Debug for UpgradeFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UpgradeFuture").finish_non_exhaustive()
    }
}
