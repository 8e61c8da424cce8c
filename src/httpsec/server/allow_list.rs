//! Turns away the peers that are trusted but not allowed, in both protocols.

use std::sync::Arc;

use futures_util::future::Either;
use http::{Request, Response, StatusCode};

use super::application::Application;
use super::rejection;
use super::settings::Responder;
use crate::httpsec::{Body, Peer};

/// An application behind the layer's `allow_only` patterns.
///
/// To the protocols this is the application, so its 403 is protected like any other response.
pub(super) struct AllowList<A> {
    application: A,
    /// Has the patterns. It is `None` if the layer has none, and so allows every trusted peer.
    responder: Option<Arc<Responder>>,
}

impl<A> AllowList<A> {
    pub(super) fn new(responder: &Arc<Responder>, application: A) -> Self {
        Self {
            application,
            responder: responder.allowed.is_some().then(|| responder.clone()),
        }
    }

    /// The 403 for a request whose peer is not allowed. A request with no peer passes, since only
    /// an optional layer lets one get this far.
    fn refusal(&self, request: &Request<Body>) -> Option<Response<Body>> {
        let responder = self.responder.as_ref()?;
        let patterns = responder.allowed.as_ref()?;
        let peer = request.extensions().get::<Peer>()?;
        let error = responder
            .verifier
            .check_allowed(peer.id(), patterns)
            .err()?;

        let (mut head, reason) = rejection::explanation(StatusCode::FORBIDDEN, error);
        head.extensions.insert(peer.clone());
        Some(Response::from_parts(head, reason))
    }
}

impl<A: Application> Application for AllowList<A> {
    type Error = A::Error;

    fn call(
        self,
        request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, A::Error>> + Send {
        match self.refusal(&request) {
            Some(refusal) => Either::Left(async { Ok(refusal) }),
            None => Either::Right(self.application.call(request)),
        }
    }
}
