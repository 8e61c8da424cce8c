//! Errors for responses that nothing vouches for. They pass on the likely cause, and nothing else of the response.

use http::StatusCode;
use http::response::Parts;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::error::REJECTION_HEADER;
use crate::httpsec::{Error, ErrorKind, Identity};

const STRIPPED: &str = "it saw no HTTPsec header: a proxy may have removed the Authorization header";

pub(super) fn of_initialization(
    destination: &Destination,
    identity: &Identity,
    head: &Parts,
    has_header: bool,
) -> Error {
    let (origin, status) = (destination.origin(), head.status);
    let unknown = || format!("it may not trust {} with key {}", identity.id(), identity.fingerprint());
    let (kind, cause) = match status {
        StatusCode::BAD_REQUEST => (ErrorKind::Refused, hint(head).map_or_else(unknown, str::to_owned)),
        StatusCode::SERVICE_UNAVAILABLE => {
            (ErrorKind::Unavailable, hint(head).unwrap_or("try again later").to_owned())
        }
        StatusCode::UNAUTHORIZED if has_header => {
            (ErrorKind::Refused, hint(head).unwrap_or(STRIPPED).to_owned())
        }
        StatusCode::METHOD_NOT_ALLOWED => {
            let cause = "initializing takes a HEAD request, so put the layer on the Router and not on one method of a route";
            (ErrorKind::Unprotected, cause.to_owned())
        }
        StatusCode::UNAUTHORIZED => (
            ErrorKind::Unprotected,
            "it has no HTTPsec header: a proxy may have removed the WWW-Authenticate header".to_owned(),
        ),
        _ => {
            let cause = "it has no HTTPsec header: either this URL is not behind HTTPsec, or a proxy answered or removed the Authorization header";
            (ErrorKind::Unprotected, hint(head).unwrap_or(cause).to_owned())
        }
    };
    let error = Error::new(kind, format_args!("{origin} answered the initialization with {status}: {cause}"));
    error.noting("the request was not sent")
}

pub(super) fn challenged(destination: &Destination, head: &Parts) -> Error {
    let cause = hint(head).unwrap_or("it may have restarted");
    Error::new(
        ErrorKind::Challenged,
        format_args!("{} answered the request with a challenge: {cause}", destination.origin()),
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
    let cause =
        cause.unwrap_or("a proxy or an outer layer answered, or a proxy removed the WWW-Authenticate header");
    Error::new(kind, format_args!("the {status} response from {origin} has no HTTPsec header: {cause}"))
}

/// What a responder of ours gave as its reason.
fn hint(head: &Parts) -> Option<&'static str> {
    use ErrorKind as K;
    let hints = [
        (K::Unprotected, STRIPPED),
        (K::Malformed, "it could not read the HTTPsec header or a header under the MAC"),
        (K::Unsupported, "it does not accept the group or the dialect"),
        (
            K::UrlMismatch,
            "the URL that it sees is not the one that was signed; if a proxy changes the host or the path it needs its public URL \
             (`public_url`, or `--public-url`), and Apache's ProxyPass needs `nocanon`",
        ),
        (K::BadKeyExchange, "it could not use our key or our Diffie-Hellman value"),
        (
            K::UnknownToken,
            "it does not know the token, as after a restart or on a replica that shares no token store",
        ),
        (K::BadCount, "it has seen the count before, so something on the way repeated the request"),
        (
            K::BadMac,
            "the MAC was wrong, so something on the way changed the request, as decompression outside its layer does",
        ),
        (K::BadDigest, "the body was changed on the way"),
        (K::MissingDigest, "it does not allow unauthenticated streams"),
        (K::Overloaded, "it is overloaded"),
        (K::Unavailable, "its token store, its key or a source of its trust is out of service"),
    ];
    let code = head.headers.get(REJECTION_HEADER)?;
    if code == K::UntrustedPeer.code() && head.status == StatusCode::UNAUTHORIZED {
        return Some("it no longer trusts this identity");
    }
    hints.into_iter().find(|(kind, _)| code == kind.code()).map(|(_, hint)| hint)
}
