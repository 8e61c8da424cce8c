//! Errors for responses that nothing vouches for. They pass on the likely cause, and nothing else
//! of the response.

use http::StatusCode;
use http::response::Parts;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::hints;
use crate::httpsec::{Error, ErrorKind, Identity, Protocol};

const STRIPPED: &str =
    "it saw no HTTPsec header: a proxy may have removed the Authorization header";
const SEALED: &str =
    "it speaks only sealed HTTPsec, and this client HTTPsec/1.0: use `sealed`, or `--sealed`";

pub(super) fn of_initialization(
    destination: &Destination,
    identity: &Identity,
    head: &Parts,
    has_header: bool,
) -> Error {
    let (origin, status) = (destination.origin(), head.status);
    let unknown = || {
        format!(
            "it may not trust {} with key {}",
            identity.id(),
            identity.fingerprint()
        )
    };
    let (kind, cause) = match status {
        StatusCode::BAD_REQUEST => (
            ErrorKind::Refused,
            hint(head).map_or_else(unknown, str::to_owned),
        ),
        StatusCode::SERVICE_UNAVAILABLE => (
            ErrorKind::Unavailable,
            hint(head).unwrap_or("try again later").to_owned(),
        ),
        StatusCode::UNAUTHORIZED if is_sealed(head) => (ErrorKind::Refused, SEALED.to_owned()),
        StatusCode::UNAUTHORIZED if has_header => (
            ErrorKind::Refused,
            hint(head).unwrap_or(STRIPPED).to_owned(),
        ),
        StatusCode::METHOD_NOT_ALLOWED => {
            let cause = "initializing takes a HEAD request, so put the layer on the Router and not on one method of a route";
            (ErrorKind::Unprotected, cause.to_owned())
        }
        StatusCode::UNAUTHORIZED => (
            ErrorKind::Unprotected,
            "it has no HTTPsec header: a proxy may have removed the WWW-Authenticate header"
                .to_owned(),
        ),
        _ => {
            let cause = "it has no HTTPsec header: either this URL is not behind HTTPsec, or a proxy answered or removed the Authorization header";
            (
                ErrorKind::Unprotected,
                hint(head).unwrap_or(cause).to_owned(),
            )
        }
    };
    let error = Error::new(
        kind,
        format_args!("{origin} answered the initialization with {status}: {cause}"),
    );
    error.noting("the request was not sent")
}

pub(super) fn challenged(destination: &Destination, head: &Parts) -> Error {
    let cause = hint(head).unwrap_or("it may have restarted");
    Error::new(
        ErrorKind::Challenged,
        format_args!(
            "{} answered the request with a challenge: {cause}",
            destination.origin()
        ),
    )
}

pub(super) fn unprotected(destination: &Destination, head: &Parts) -> Error {
    let (origin, status) = (destination.origin(), head.status);
    let kind = if status == StatusCode::SERVICE_UNAVAILABLE {
        ErrorKind::Unavailable
    } else {
        ErrorKind::Unprotected
    };
    let cause = hint(head).filter(|_| kind == ErrorKind::Unavailable);
    let cause = cause.or(is_sealed(head).then_some(SEALED)).unwrap_or(
        "a proxy or an outer layer answered, or a proxy removed the WWW-Authenticate header",
    );
    Error::new(
        kind,
        format_args!("the {status} response from {origin} has no HTTPsec header: {cause}"),
    )
}

fn is_sealed(head: &Parts) -> bool {
    Protocol::sole_challenge(&head.headers) == Some(Protocol::Sealed)
}

fn hint(head: &Parts) -> Option<&'static str> {
    use ErrorKind as K;
    let own = [
        (K::Unprotected, STRIPPED),
        (
            K::Malformed,
            "it could not read the HTTPsec header or a header under the MAC",
        ),
        (
            K::Unsupported,
            "it does not accept the group or the dialect, or its key is not RSA",
        ),
        (
            K::BadKeyExchange,
            "it could not use our key or our Diffie-Hellman value",
        ),
        (
            K::BadMac,
            "the MAC was wrong, so something on the way changed the request, as decompression outside its layer does",
        ),
        (
            K::MissingDigest,
            "it does not allow unauthenticated streams",
        ),
    ];
    hints::hint(head, &own)
}
