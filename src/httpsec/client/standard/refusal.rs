//! Errors for responses that nothing authenticates.
//!
//! Anyone on the path may have made such a response. So the caller gets an error with the status
//! and the likely cause, and nothing else of it.

use http::StatusCode;
use http::response::Parts;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::hints;
use crate::httpsec::{Error, ErrorKind, Identity, Protocol};

const STRIPPED: &str =
    "it saw no HTTPsec header: a proxy may have removed the Authorization header";
const SEALED: &str =
    "it speaks only sealed HTTPsec, and this client HTTPsec/1.0: use `sealed`, or `--sealed`";

/// The error for a response to an initialization that does not answer it. `has_header` says whether
/// it has an HTTPsec header of some other kind.
pub(super) fn of_initialization(
    destination: &Destination,
    identity: &Identity,
    head: &Parts,
    has_header: bool,
) -> Error {
    let origin = destination.origin();
    let status = head.status;
    let hint = hint(head);
    let distrust = hints::distrust_of(identity);
    let (kind, cause) = match status {
        StatusCode::BAD_REQUEST => (ErrorKind::Refused, hint.unwrap_or(&distrust)),
        StatusCode::SERVICE_UNAVAILABLE => {
            (ErrorKind::Unavailable, hint.unwrap_or("try again later"))
        }
        StatusCode::UNAUTHORIZED if is_sealed(head) => (ErrorKind::Refused, SEALED),
        StatusCode::UNAUTHORIZED if has_header => (ErrorKind::Refused, hint.unwrap_or(STRIPPED)),
        StatusCode::UNAUTHORIZED => {
            let cause =
                "it has no HTTPsec header: a proxy may have removed the WWW-Authenticate header";
            (ErrorKind::Unprotected, cause)
        }
        StatusCode::METHOD_NOT_ALLOWED => {
            let cause = "initializing takes a HEAD request, so put the layer on the Router and not \
                         on one method of a route";
            (ErrorKind::Unprotected, cause)
        }
        _ => {
            let cause = "it has no HTTPsec header: either this URL is not behind HTTPsec, or a \
                         proxy answered or removed the Authorization header";
            (ErrorKind::Unprotected, hint.unwrap_or(cause))
        }
    };
    let message = format_args!("{origin} answered the initialization with {status}: {cause}");
    Error::new(kind, message).noting("the request was not sent")
}

/// The error for a challenge in answer to a request.
pub(super) fn challenged(destination: &Destination, head: &Parts) -> Error {
    let origin = destination.origin();
    let cause = hint(head).unwrap_or("it may have restarted");
    let message = format_args!("{origin} answered the request with a challenge: {cause}");
    Error::new(ErrorKind::Challenged, message)
}

/// The error for a response to a request that has no HTTPsec header.
pub(super) fn unprotected(destination: &Destination, head: &Parts) -> Error {
    let origin = destination.origin();
    let status = head.status;
    let guess = if is_sealed(head) {
        SEALED
    } else {
        "a proxy or an outer layer answered, or a proxy removed the WWW-Authenticate header"
    };
    let (kind, cause) = match status {
        StatusCode::SERVICE_UNAVAILABLE => (ErrorKind::Unavailable, hint(head).unwrap_or(guess)),
        _ => (ErrorKind::Unprotected, guess),
    };
    let message =
        format_args!("the {status} response from {origin} has no HTTPsec header: {cause}");
    Error::new(kind, message)
}

/// Whether the response asks for sealed HTTPsec alone.
fn is_sealed(head: &Parts) -> bool {
    Protocol::sole_challenge(&head.headers) == Some(Protocol::Sealed)
}

/// The reason that the responder gave, in words.
fn hint(head: &Parts) -> Option<&'static str> {
    hints::hint(head, &HINTS)
}

/// The words for the reasons that mean something of their own in HTTPsec/1.0.
const HINTS: [(ErrorKind, &str); 6] = [
    (ErrorKind::Unprotected, STRIPPED),
    (
        ErrorKind::Malformed,
        "it could not read the HTTPsec header or a header under the MAC",
    ),
    (
        ErrorKind::Unsupported,
        "it does not accept the group or the dialect, or its key is not RSA",
    ),
    (
        ErrorKind::BadKeyExchange,
        "it could not use our key or our Diffie-Hellman value",
    ),
    (
        ErrorKind::BadMac,
        "the MAC was wrong, so something on the way changed the request, as decompression outside \
         its layer does",
    ),
    (
        ErrorKind::MissingDigest,
        "it does not allow unauthenticated streams",
    ),
];
