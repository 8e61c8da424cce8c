//! The responses that the layer makes itself.

use std::fmt;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, EXPECT, RETRY_AFTER, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};

use crate::error::Causes;
use crate::httpsec::error::REJECTION_HEADER;
use crate::httpsec::protocol::standard;
use crate::httpsec::{Body, Dialect, Error, ErrorKind, PeerId};

/// Why the server layer answered in place of the application. It is in that response's extensions.
///
/// Each one is also a `tracing` event: a warning if the fault is the server's, and otherwise
/// information.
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

/// For a request that is no valid continuation.
pub(super) fn challenge(dialect: Dialect, id: &PeerId, error: Error) -> Response<Body> {
    with_challenge(standard::challenge(dialect, id), error)
}

pub(super) fn with_challenge(line: HeaderValue, error: Error) -> Response<Body> {
    if status_of(&error) == StatusCode::SERVICE_UNAVAILABLE {
        return response(StatusCode::SERVICE_UNAVAILABLE, error);
    }
    let mut response = response(StatusCode::UNAUTHORIZED, error);
    response.headers_mut().insert(WWW_AUTHENTICATE, line);
    response
}

/// Has the body read for a moment if the request is refused, unless that would tell a sender that
/// is waiting for 100 Continue to go on.
pub(super) fn drain_if_refused(head: &Parts, body: Body) -> Body {
    body.lingering(!head.headers.contains_key(EXPECT))
}

/// The body of a response that says, under an arrangement, why the layer answers in place of the
/// application.
pub(super) fn explanation(status: StatusCode, error: Error) -> (http::response::Parts, Body) {
    let reason = match error.kind() {
        ErrorKind::Storage => "the responder could not store the body\n".to_owned(),
        _ => format!("{error}\n"),
    };
    let (mut head, _) = response(status, error).into_parts();
    head.headers.insert(
        CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    (head, reason.into())
}

pub(super) fn bad_handshake(error: Error) -> Response<Body> {
    response(status_of(&error), error)
}

/// For a request that has failed after its count advanced, by its body or by its peer's approval.
/// It may have run, so the status is neither 401 nor 503, which invite another try.
pub(super) fn cut(reason: Error) -> Response<Body> {
    match status_of(&reason) {
        StatusCode::SERVICE_UNAVAILABLE => response(StatusCode::BAD_REQUEST, reason),
        status => response(status, reason),
    }
}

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

/// A stranger learns the kind and no more: the details name keys, files and hosts.
pub(super) fn response(status: StatusCode, error: Error) -> Response<Body> {
    let (kind, reason) = (error.kind(), Causes(&error));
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
