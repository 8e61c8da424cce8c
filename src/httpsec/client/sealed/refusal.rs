//! Errors for responses that nothing authenticates.
//!
//! Anyone on the path may have made such a response. So the caller gets an error with the status
//! and the likely cause, and nothing else of it.

use http::StatusCode;
use http::response::Parts;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::hints;
use crate::httpsec::error::REJECTION_HEADER;
use crate::httpsec::{Error, ErrorKind, Identity, Protocol};
use crate::pki::KeyKind;

/// The error for a response to an offer that has no `Httpsec` header.
pub(super) fn of_offer(destination: &Destination, identity: &Identity, head: &Parts) -> Error {
    let origin = destination.origin();
    let status = head.status;
    let (kind, cause) = match (status, hint(head)) {
        (StatusCode::UNAUTHORIZED, _) if is_standard(head) => {
            (ErrorKind::Refused, other_protocol(identity))
        }
        (StatusCode::BAD_REQUEST, None) if head.headers.contains_key(REJECTION_HEADER) => {
            (ErrorKind::Refused, hints::distrust_of(identity))
        }
        (StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED, Some(hint)) => {
            (ErrorKind::Refused, hint.to_owned())
        }
        (StatusCode::SERVICE_UNAVAILABLE, hint) => {
            let cause = hint.unwrap_or("try again later");
            (ErrorKind::Unavailable, cause.to_owned())
        }
        (StatusCode::METHOD_NOT_ALLOWED, _) => {
            let cause = "a handshake takes a GET request, so put the layer on the Router and not \
                         on one method of a route";
            (ErrorKind::Unprotected, cause.to_owned())
        }
        _ => {
            let cause = "it has no Httpsec header: either this URL is not behind sealed HTTPsec, \
                         or a proxy answered";
            let advice = size_advice(status);
            (ErrorKind::Unprotected, format!("{cause}{advice}"))
        }
    };
    let message = format_args!("{origin} answered the offer with {status}: {cause}");
    Error::new(kind, message)
}

/// The error for an unsealed 401 in answer to a request.
pub(super) fn challenged(destination: &Destination, identity: &Identity, head: &Parts) -> Error {
    let origin = destination.origin();
    let cause = if is_standard(head) {
        other_protocol(identity)
    } else {
        hint(head).unwrap_or("it may have restarted").to_owned()
    };
    let message = format_args!("{origin} refused the request with 401: {cause}");
    Error::new(ErrorKind::Challenged, message)
}

/// The error for any other unsealed response to a request.
pub(super) fn unsealed(destination: &Destination, head: &Parts) -> Error {
    let origin = destination.origin();
    let status = head.status;
    if is_grpc_deadline(head) {
        let message = format_args!(
            "{origin} ended the call outside the seal, as a gRPC server does at its deadline"
        );
        return Error::new(ErrorKind::Timeout, message);
    }

    let hint = hint(head);
    let kind = match status {
        StatusCode::SERVICE_UNAVAILABLE => ErrorKind::Unavailable,
        StatusCode::PAYLOAD_TOO_LARGE => ErrorKind::TooLarge,
        StatusCode::REQUEST_TIMEOUT => ErrorKind::Timeout,
        StatusCode::BAD_REQUEST if hint.is_some() => ErrorKind::Body,
        _ => ErrorKind::Unprotected,
    };
    let cause = match hint {
        Some(hint) => hint.to_owned(),
        None => format!("a proxy or an outer layer answered{}", size_advice(status)),
    };
    let message = format_args!("the {status} response from {origin} is not sealed: {cause}");
    Error::new(kind, message)
}

/// Whether a gRPC server ended the call at its deadline. tonic's server enforces that outside every
/// layer of its user's, so its answer is never sealed.
fn is_grpc_deadline(head: &Parts) -> bool {
    const CANCELLED: &str = "1";
    const DEADLINE_EXCEEDED: &str = "4";
    let code = head.headers.get("grpc-status");
    head.status == StatusCode::OK
        && code.is_some_and(|code| code == CANCELLED || code == DEADLINE_EXCEEDED)
}

/// Whether the response asks for HTTPsec/1.0 alone.
fn is_standard(head: &Parts) -> bool {
    Protocol::sole_challenge(&head.headers) == Some(Protocol::Standard)
}

/// The cause to give when the responder speaks only HTTPsec/1.0.
fn other_protocol(identity: &Identity) -> String {
    match identity.certificate().public_key().kind() {
        KeyKind::Rsa(_) => "it speaks only HTTPsec/1.0, and this client is sealed".to_owned(),
        kind => format!(
            "it speaks only HTTPsec/1.0, which needs an RSA key, and the key of {} is {kind}: \
             make the server sealed",
            identity.id()
        ),
    }
}

/// A sentence to add if `status` may mean that a header was too large for a proxy.
///
/// nginx answers 400 to such a request, and 502 in place of such a response.
fn size_advice(status: StatusCode) -> &'static str {
    match status {
        StatusCode::BAD_REQUEST
        | StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE
        | StatusCode::BAD_GATEWAY => {
            ". A sealed head travels in a header, a third longer, and may be over a proxy's limit \
             on their size (nginx: `proxy_buffer_size`, `large_client_header_buffers`)"
        }
        _ => "",
    }
}

/// The reason that the responder gave, in words.
fn hint(head: &Parts) -> Option<&'static str> {
    hints::hint(head, &HINTS)
}

/// The words for the reasons that mean something of their own in sealed HTTPsec.
const HINTS: [(ErrorKind, &str); 9] = [
    (
        ErrorKind::Unprotected,
        "it saw no Httpsec header: a proxy may have removed it",
    ),
    (ErrorKind::Malformed, "it could not read the message"),
    (
        ErrorKind::Unsupported,
        "it does not know this kind of message",
    ),
    (
        ErrorKind::MethodMismatch,
        "the method was changed on the way, as by a cache that turns a HEAD into a GET",
    ),
    (
        ErrorKind::BadKeyExchange,
        "it could not use our key share, or our proof was not made with our certificate's key",
    ),
    (
        ErrorKind::BadMac,
        "the head did not open, so something on the way changed it",
    ),
    (
        ErrorKind::Body,
        "the request's body was cut, or does not have its length",
    ),
    (ErrorKind::TooLarge, "the request's body is over its limit"),
    (ErrorKind::Timeout, "the request's body stalled"),
];
