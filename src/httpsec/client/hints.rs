//! Puts the reason of a refusal into words.
//!
//! A responder of this crate names its reason in a header. Nothing authenticates that, so it only
//! explains an error, and never lets a response pass.

use http::StatusCode;
use http::response::Parts;

use crate::httpsec::error::REJECTION_HEADER;
use crate::httpsec::{ErrorKind, Identity};

/// The words for the reasons that mean the same in both protocols.
const SHARED: [(ErrorKind, &str); 6] = [
    (
        ErrorKind::UrlMismatch,
        "the URL that it sees is not the one that was signed; if a proxy changes the host or \
         the path it needs its public URL (`public_url`, or `--public-url`), and Apache's \
         ProxyPass needs `nocanon`",
    ),
    (
        ErrorKind::UnknownToken,
        "it does not know the token, as after a restart or on a replica that shares no token \
         store",
    ),
    (
        ErrorKind::BadCount,
        "it has seen the count before, so something on the way repeated the request",
    ),
    (ErrorKind::BadDigest, "the body was changed on the way"),
    (ErrorKind::Overloaded, "it is overloaded"),
    (
        ErrorKind::Unavailable,
        "its token store, its key or a source of its trust is out of service",
    ),
];

/// The words for the reason in `head`, if it has one that is known. `protocol_hints` has those for
/// the reasons that are not [`SHARED`].
pub(super) fn hint(
    head: &Parts,
    protocol_hints: &[(ErrorKind, &'static str)],
) -> Option<&'static str> {
    let code = head.headers.get(REJECTION_HEADER)?;
    if code == ErrorKind::UntrustedPeer.code() && head.status == StatusCode::UNAUTHORIZED {
        return Some("it no longer trusts this identity");
    }
    let mut hints = protocol_hints.iter().chain(&SHARED);
    let (_, hint) = hints.find(|(kind, _)| code == kind.code())?;
    Some(hint)
}

/// The likely cause of a handshake that was refused with no other reason. It names what the
/// responder's operator would have to trust.
pub(super) fn distrust_of(identity: &Identity) -> String {
    let id = identity.id();
    let fingerprint = identity.fingerprint();
    format!("it may not trust {id} with key {fingerprint}")
}
