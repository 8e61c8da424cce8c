//! Seals the application's response inside an outer one.
//!
//! The status and the headers go, encrypted, into the outer `Httpsec` header, and the body becomes
//! records. The outer status is always 200.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode};
use http_body::Body as _;

use crate::httpsec::body::sealed::{Fault, Outgoing};
use crate::httpsec::protocol::NO_STORE;
use crate::httpsec::protocol::sealed::{
    DeclaredBody, Exchange, Keys, MEDIA_TYPE, ResponseHead, is_bodiless,
};
use crate::httpsec::server::rejection;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::TokenEntry;
use crate::httpsec::trust::Approval;
use crate::httpsec::{Body, BodyLimits, Error, ErrorKind, Outcome};
use crate::primitives::random;

/// With the value `no`, this has nginx pass each record on as it comes.
const X_ACCEL_BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");

/// What it takes to seal the response to one request.
///
/// Admission makes it once the request's count has advanced, and sealing consumes it. So a replay
/// never gets a sealed response, and no request gets two.
pub(super) struct Reply {
    /// The token's secrets.
    entry: Arc<TokenEntry<Keys>>,
    /// The layer's trust in the peer, which the bodies in both directions confirm as they stream.
    pub(super) approval: Approval,
    /// The request's prefix. It goes into the response's key, which binds the two together.
    exchange: Exchange,
    /// The request's method, since a response to HEAD has no body.
    method: Method,
}

impl Reply {
    pub(super) fn new(
        entry: Arc<TokenEntry<Keys>>,
        approval: Approval,
        exchange: Exchange,
        method: Method,
    ) -> Self {
        Self {
            entry,
            approval,
            exchange,
            method,
        }
    }

    /// Seals the application's response or, failing that, a 500 that says why. The caller must just
    /// have confirmed the approval.
    ///
    /// `fault` is that of the request's body. If it is raised later, the response gets no last
    /// record.
    pub(super) fn seal(
        self,
        responder: &Responder,
        response: Response<Body>,
        fault: Option<Fault>,
    ) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        let sealed = self
            .plan_body(&head, body, &responder.body_limits)
            .and_then(|body| self.seal_parts(responder, &mut head, body, fault));
        match sealed {
            Ok(body) => Response::from_parts(head, body),
            Err(error) => self.seal_failure(responder, error),
        }
    }

    /// Seals a 500 in place of a response that could not be sealed. It is never a 503, which would
    /// invite the requester to send again a request that has run.
    #[cold]
    fn seal_failure(&self, responder: &Responder, error: Error) -> Response<Body> {
        let error = Error::new(
            error.kind(),
            format_args!("the response cannot be sealed: {error}"),
        );
        let (mut head, reason) = rejection::explanation(StatusCode::INTERNAL_SERVER_ERROR, error);

        // The default limits apply, since the layer's own may be too small for the reason.
        let body = self
            .plan_body(&head, reason, &BodyLimits::new())
            .and_then(|body| self.seal_parts(responder, &mut head, body, None));
        Response::from_parts(head, body.expect("a short text is within every limit"))
    }

    /// Works out whether a body is sent, and with what length. The sealed head must say both.
    fn plan_body(&self, head: &Parts, body: Body, limits: &BodyLimits) -> Result<Outgoing, Error> {
        if head.status.is_informational() {
            return Err(Error::new(ErrorKind::Streaming, "it is a protocol upgrade"));
        }
        if !is_bodiless(&self.method, head.status) {
            return Outgoing::new(&head.headers, body, limits);
        }

        // A response to HEAD tells the length that a GET would have got. axum adds that only after
        // this layer, outside the seal. A length of 0 is left out, since an inner layer may have
        // taken the real body off already.
        let declared_length = DeclaredBody::of(&head.headers)?.length;
        let get_would_have_body = !is_bodiless(&Method::GET, head.status);
        let mut outgoing = Outgoing::none();
        if get_would_have_body && declared_length.is_none() {
            outgoing.added_length = body.size_hint().exact().filter(|len| *len > 0);
        }
        Ok(outgoing)
    }

    /// Turns `head` into the outer head, and returns the outer body.
    fn seal_parts(
        &self,
        responder: &Responder,
        head: &mut Parts,
        body: Outgoing,
        fault: Option<Fault>,
    ) -> Result<Body, Error> {
        let inner_head = ResponseHead {
            has_body: body.has_body,
            status: head.status,
            headers: &head.headers,
            added_length: body.added_length,
        };
        let secrets = &self.entry.keys.secrets;
        let salt = random();
        let (sealed_head, writer) = self.exchange.seal_response(secrets, &inner_head, salt)?;

        let headers = &mut head.headers;
        responder.sealed.outer_header_rules.keep_copied(headers);
        sealed_head.add_to(headers);
        headers.insert(CACHE_CONTROL, NO_STORE);
        if body.has_body {
            headers.insert(CONTENT_TYPE, MEDIA_TYPE);
        }
        if body.is_stream() {
            headers.insert(X_ACCEL_BUFFERING, const { HeaderValue::from_static("no") });
        }
        hide_status(head);

        body.seal(writer, &self.approval, fault)
    }
}

/// Makes the outer status 200, and leaves any other in the extensions for logs and metrics.
fn hide_status(head: &mut Parts) {
    // hyper would send a custom reason phrase in the clear, and so give the status away.
    head.extensions.remove::<hyper::ext::ReasonPhrase>();

    if head.status != StatusCode::OK {
        head.extensions.insert(Outcome::Sealed(head.status));
        head.status = StatusCode::OK;
    }
}
