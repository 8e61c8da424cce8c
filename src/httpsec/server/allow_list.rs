//! Keeps the trusted peers that are not allowed from the application, in both protocols.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response, StatusCode};

use super::application::Application;
use super::rejection;
use super::settings::Responder;
use crate::httpsec::{Body, Peer};

/// It stands in for the application, so that its refusal is protected as any response is.
pub(super) struct AllowList<A> {
    application: A,
    /// `None` if every trusted peer is allowed.
    responder: Option<Arc<Responder>>,
}

impl<A> AllowList<A> {
    pub(super) fn new(responder: &Arc<Responder>, application: A) -> Self {
        Self {
            application,
            responder: responder.allowed.is_some().then(|| responder.clone()),
        }
    }

    fn refusal(&self, request: &Request<Body>) -> Option<Box<Response<Body>>> {
        let responder = self.responder.as_ref()?;
        let peer = request.extensions().get::<Peer>()?;
        let error = responder
            .verifier
            .check_allowed(peer.id(), responder.allowed.as_ref()?)
            .err()?;
        let (mut head, reason) = rejection::explanation(StatusCode::FORBIDDEN, error);
        head.extensions.insert(peer.clone());
        Some(Box::new(Response::from_parts(head, reason)))
    }
}

impl<A: Application> Application for AllowList<A> {
    type Error = A::Error;

    fn call(
        self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, A::Error>> + Send {
        match self.refusal(&request) {
            None => Answer::Passed {
                future: self.application.call(request),
            },
            response => Answer::Refused { response },
        }
    }
}

pin_project_lite::pin_project! {
    /// An `async` block would hold the application's future twice over.
    #[project = Projection]
    enum Answer<F> {
        Passed { #[pin] future: F },
        Refused { response: Option<Box<Response<Body>>> },
    }
}

impl<F: Future<Output = Result<Response<Body>, E>>, E> Future for Answer<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        match self.project() {
            Projection::Passed { future } => future.poll(cx),
            Projection::Refused { response } => {
                Poll::Ready(Ok(*response.take().expect("polled after its end")))
            }
        }
    }
}
