//! Sealing the response to a request whose count has just advanced.

use std::sync::Arc;

use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode};
use http_body::Body as _;

use crate::httpsec::body::{Fault, Outgoing};
use crate::httpsec::protocol::NO_STORE;
use crate::httpsec::protocol::sealed::{
    Exchange, Framing, Keys, MEDIA_TYPE, ResponseHead, is_bodiless,
};
use crate::httpsec::server::rejection;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::TokenEntry;
use crate::httpsec::trust::Approval;
use crate::httpsec::{Body, BodyLimits, Error, ErrorKind, Outcome};
use crate::primitives::random;

/// Has nginx pass each record on as it comes.
const BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");

/// The right to answer one request.
pub(super) struct Reply {
    record: Arc<TokenEntry<Keys>>,
    pub(super) approval: Approval,
    exchange: Exchange,
    method: Method,
}

impl Reply {
    pub(super) fn new(
        record: Arc<TokenEntry<Keys>>,
        approval: Approval,
        exchange: Exchange,
        method: Method,
    ) -> Self {
        Self {
            record,
            approval,
            exchange,
            method,
        }
    }

    /// Seals the application's response or, failing that, a 500 that says why.
    pub(super) fn seal(
        self,
        responder: &Responder,
        response: Response<Body>,
        fault: Option<Fault>,
    ) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        let body = self
            .plan(&head, body, &responder.body_limits)
            .and_then(|body| self.protect(responder, &mut head, body, fault));
        match body {
            Ok(body) => Response::from_parts(head, body),
            Err(error) => self.explain(responder, error),
        }
    }

    /// Never 503: the request has run, and must not be invited again.
    #[cold]
    fn explain(&self, responder: &Responder, error: Error) -> Response<Body> {
        let error = Error::new(
            error.kind(),
            format_args!("the response cannot be sealed: {error}"),
        );
        let (mut head, reason) = rejection::explanation(StatusCode::INTERNAL_SERVER_ERROR, error);
        let body = self
            .plan(&head, reason, &BodyLimits::new())
            .and_then(|body| self.protect(responder, &mut head, body, None));
        Response::from_parts(head, body.expect("a short text is within every limit"))
    }

    fn plan(&self, head: &Parts, body: Body, limits: &BodyLimits) -> Result<Outgoing, Error> {
        if head.status.is_informational() {
            return Err(Error::new(ErrorKind::Streaming, "it is a protocol upgrade"));
        }
        if !is_bodiless(&self.method, head.status) {
            return Outgoing::new(&head.headers, body, limits);
        }
        let declared = Framing::of(&head.headers)?.length;
        let mut outgoing = Outgoing::none();
        // axum would add it only outside the seal. An empty body may be one that was taken off
        // already.
        if !is_bodiless(&Method::GET, head.status) && declared.is_none() {
            outgoing.added_length = body.size_hint().exact().filter(|len| *len > 0);
        }
        Ok(outgoing)
    }

    /// Makes `head` the outer one.
    fn protect(
        &self,
        responder: &Responder,
        head: &mut Parts,
        body: Outgoing,
        fault: Option<Fault>,
    ) -> Result<Body, Error> {
        let (has_body, status) = (body.has_body, head.status);
        let sealed = ResponseHead {
            has_body,
            status,
            headers: &head.headers,
            length: body.added_length,
        };
        let (text, writer) =
            self.exchange
                .seal_response(&self.record.keys.secrets, &sealed, random())?;
        responder
            .sealed
            .outer_header_rules
            .keep_copied(&mut head.headers);
        text.add_to(&mut head.headers);
        head.headers.insert(CACHE_CONTROL, NO_STORE);
        if has_body {
            head.headers.insert(CONTENT_TYPE, MEDIA_TYPE);
        }
        if body.is_stream() {
            head.headers
                .insert(BUFFERING, const { HeaderValue::from_static("no") });
        }
        // It would tell the status.
        head.extensions.remove::<hyper::ext::ReasonPhrase>();
        if std::mem::replace(&mut head.status, StatusCode::OK) != StatusCode::OK {
            head.extensions.insert(Outcome::Sealed(status));
        }
        body.seal(writer, &self.approval, fault)
    }
}
