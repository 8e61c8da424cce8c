//! Errors for responses that nothing vouches for. They pass on the likely cause, and nothing else
//! of the response.

use http::StatusCode;
use http::response::Parts;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::hints;
use crate::httpsec::error::REJECTION_HEADER;
use crate::httpsec::{Error, ErrorKind, Identity, Protocol};
use crate::pki::KeyKind;

pub(super) fn of_offer(destination: &Destination, identity: &Identity, head: &Parts) -> Error {
    let (origin, status) = (destination.origin(), head.status);
    let (kind, cause) = match (status, hint(head)) {
        (StatusCode::UNAUTHORIZED, _) if is_standard(head) => {
            (ErrorKind::Refused, other_protocol(identity))
        }
        (StatusCode::BAD_REQUEST, None) if head.headers.contains_key(REJECTION_HEADER) => (
            ErrorKind::Refused,
            format!(
                "it may not trust {} with key {}",
                identity.id(),
                identity.fingerprint()
            ),
        ),
        (StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED, Some(hint)) => {
            (ErrorKind::Refused, hint.to_owned())
        }
        (StatusCode::SERVICE_UNAVAILABLE, hint) => (
            ErrorKind::Unavailable,
            hint.unwrap_or("try again later").to_owned(),
        ),
        (StatusCode::METHOD_NOT_ALLOWED, _) => {
            let cause = "a handshake takes a GET request, so put the layer on the Router and not on one method of a route";
            (ErrorKind::Unprotected, cause.to_owned())
        }
        _ => {
            let cause = "it has no Httpsec header: either this URL is not behind sealed HTTPsec, or a proxy answered";
            (
                ErrorKind::Unprotected,
                [cause, size_advice(status)].concat(),
            )
        }
    };
    Error::new(
        kind,
        format_args!("{origin} answered the offer with {status}: {cause}"),
    )
}

pub(super) fn challenged(destination: &Destination, identity: &Identity, head: &Parts) -> Error {
    let cause = match is_standard(head) {
        true => other_protocol(identity),
        false => hint(head).unwrap_or("it may have restarted").to_owned(),
    };
    Error::new(
        ErrorKind::Challenged,
        format_args!(
            "{} refused the request with 401: {cause}",
            destination.origin()
        ),
    )
}

pub(super) fn unsealed(destination: &Destination, head: &Parts) -> Error {
    let (origin, status, hint) = (destination.origin(), head.status, hint(head));
    let kind = match status {
        StatusCode::SERVICE_UNAVAILABLE => ErrorKind::Unavailable,
        StatusCode::PAYLOAD_TOO_LARGE => ErrorKind::TooLarge,
        StatusCode::REQUEST_TIMEOUT => ErrorKind::Timeout,
        StatusCode::BAD_REQUEST if hint.is_some() => ErrorKind::Body,
        // tonic's server keeps the deadline outside every layer of its user's, and answers
        // CANCELLED.
        StatusCode::OK
            if head
                .headers
                .get("grpc-status")
                .is_some_and(|code| code == "1" || code == "4") =>
        {
            let message = format_args!(
                "{origin} ended the call outside the seal, as a gRPC server does at its deadline"
            );
            return Error::new(ErrorKind::Timeout, message);
        }
        _ => ErrorKind::Unprotected,
    };
    let (cause, advice) = hint.map_or(
        ("a proxy or an outer layer answered", size_advice(status)),
        |hint| (hint, ""),
    );
    Error::new(
        kind,
        format_args!("the {status} response from {origin} is not sealed: {cause}{advice}"),
    )
}

fn is_standard(head: &Parts) -> bool {
    Protocol::sole_challenge(&head.headers) == Some(Protocol::Standard)
}

fn other_protocol(identity: &Identity) -> String {
    match identity.certificate().public_key().kind() {
        KeyKind::Rsa(_) => "it speaks only HTTPsec/1.0, and this client is sealed".to_owned(),
        kind => format!(
            "it speaks only HTTPsec/1.0, which needs an RSA key, and the key of {} is {kind}: make the server sealed",
            identity.id()
        ),
    }
}

/// nginx answers 400 to a request whose headers are too large, and 502 in place of such a response.
fn size_advice(status: StatusCode) -> &'static str {
    match status {
        StatusCode::BAD_REQUEST
        | StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE
        | StatusCode::BAD_GATEWAY => {
            ". A sealed head travels in a header, a third longer, and may be over a proxy's limit on their size \
             (nginx: `proxy_buffer_size`, `large_client_header_buffers`)"
        }
        _ => "",
    }
}

fn hint(head: &Parts) -> Option<&'static str> {
    use ErrorKind as K;
    let own = [
        (
            K::Unprotected,
            "it saw no Httpsec header: a proxy may have removed it",
        ),
        (K::Malformed, "it could not read the message"),
        (K::Unsupported, "it does not know this kind of message"),
        (
            K::MethodMismatch,
            "the method was changed on the way, as by a cache that turns a HEAD into a GET",
        ),
        (
            K::BadKeyExchange,
            "it could not use our key share, or our proof was not made with our certificate's key",
        ),
        (
            K::BadMac,
            "the head did not open, so something on the way changed it",
        ),
        (
            K::Body,
            "the request's body was cut, or does not have its length",
        ),
        (K::TooLarge, "the request's body is over its limit"),
        (K::Timeout, "the request's body stalled"),
    ];
    hints::hint(head, &own)
}
