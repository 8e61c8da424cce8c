//! The responses with which the layer refuses a request.
//!
//! The status tells the requester what to do next. A 401 asks for a new handshake and a 503 for
//! another try, so both are only for a request that has not run.

use std::fmt;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, EXPECT, RETRY_AFTER, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};

use crate::error::Causes;
use crate::httpsec::error::REJECTION_HEADER;
use crate::httpsec::{Body, Error, ErrorKind};
use crate::support::headers;

/// Why the server layer answered in place of the application. It is in that response's extensions.
///
/// Each rejection is also a `tracing` event: a warning if the fault is the server's, and otherwise
/// at the level of information.
#[derive(Clone, Debug)]
pub struct Rejection(Error);

impl Rejection {
    /// The reason, for code to match on.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind()
    }

    /// The reason, with its details and its source.
    pub fn error(&self) -> &Error {
        &self.0
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Refuses a request that was not admitted, with a 401 that has `challenge` in `WWW-Authenticate`.
/// An overload or an outage gets a 503 instead, since a new handshake would not help.
pub(super) fn challenge(challenge: HeaderValue, error: Error) -> Response<Body> {
    if status_of(&error) == StatusCode::SERVICE_UNAVAILABLE {
        return refusal(StatusCode::SERVICE_UNAVAILABLE, error);
    }
    let mut response = refusal(StatusCode::UNAUTHORIZED, error);
    response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    response
}

/// Refuses a handshake of either protocol.
pub(super) fn bad_handshake(error: Error) -> Response<Body> {
    refusal(status_of(&error), error)
}

/// Refuses a request that failed after it was admitted, because its body failed or its peer lost
/// its trust. It may have run, so the status is neither 401 nor 503, which invite another try.
pub(super) fn cut(reason: Error) -> Response<Body> {
    match status_of(&reason) {
        StatusCode::SERVICE_UNAVAILABLE => refusal(StatusCode::BAD_REQUEST, reason),
        status => refusal(status, reason),
    }
}

/// A refusal whose body gives the reason in words. It is only for an authenticated peer, and the
/// caller protects it like a response of the application's.
pub(super) fn explanation(status: StatusCode, error: Error) -> (http::response::Parts, Body) {
    let reason = match error.kind() {
        // This error's own text names a directory of the server.
        ErrorKind::Storage => "the responder could not store the body\n".to_owned(),
        _ => format!("{error}\n"),
    };

    let (mut head, _) = refusal(status, error).into_parts();
    head.headers.insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    (head, reason.into())
}

/// Has the rest of `body` read for a moment if it is dropped early, as on a refusal. Closing on
/// unread bytes resets the connection, and the sender would see that in place of the refusal.
///
/// A request with `Expect` is left alone: reading would send 100 Continue, and so invite the body.
pub(super) fn drain_when_dropped(head: &Parts, body: Body) -> Body {
    let may_read = !headers::has_rare(&head.headers, &EXPECT);
    if may_read {
        body.lingering()
    } else {
        body.not_lingering()
    }
}

/// The status for `error`, where the stage of the request does not dictate another.
pub(super) fn status_of(error: &Error) -> StatusCode {
    match error.kind() {
        ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        ErrorKind::CipherRequired => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        ErrorKind::Timeout => StatusCode::REQUEST_TIMEOUT,
        ErrorKind::Storage => StatusCode::INSUFFICIENT_STORAGE,
        ErrorKind::Overloaded | ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    }
}

/// Logs a refusal, and makes its response. That has no body and tells only the error's kind, since
/// a stranger may read it and the details name keys, files and hosts.
fn refusal(status: StatusCode, error: Error) -> Response<Body> {
    let kind = error.kind();
    let reason = Causes(&error);
    if status.is_server_error() {
        tracing::warn!(?kind, status = status.as_u16(), %reason, "rejected a request");
    } else {
        tracing::info!(?kind, status = status.as_u16(), %reason, "rejected a request");
    }

    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(REJECTION_HEADER, HeaderValue::from_static(kind.code()));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response.extensions_mut().insert(Rejection(error));
    response
}
