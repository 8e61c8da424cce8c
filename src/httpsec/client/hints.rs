//! What a responder of ours gave as its reason. Nothing vouches for it, so it only ever adds to an
//! error's text.

use http::StatusCode;
use http::response::Parts;

use crate::httpsec::ErrorKind as K;
use crate::httpsec::error::REJECTION_HEADER;

/// The words for the reasons that mean the same in both protocols.
const SHARED: [(K, &str); 6] = [
    (
        K::UrlMismatch,
        "the URL that it sees is not the one that was signed; if a proxy changes the host or the path it needs its \
         public URL (`public_url`, or `--public-url`), and Apache's ProxyPass needs `nocanon`",
    ),
    (
        K::UnknownToken,
        "it does not know the token, as after a restart or on a replica that shares no token store",
    ),
    (
        K::BadCount,
        "it has seen the count before, so something on the way repeated the request",
    ),
    (K::BadDigest, "the body was changed on the way"),
    (K::Overloaded, "it is overloaded"),
    (
        K::Unavailable,
        "its token store, its key or a source of its trust is out of service",
    ),
];

/// `own` has a protocol's words for the other reasons.
pub(super) fn hint(head: &Parts, own: &[(K, &'static str)]) -> Option<&'static str> {
    let code = head.headers.get(REJECTION_HEADER)?;
    if code == K::UntrustedPeer.code() && head.status == StatusCode::UNAUTHORIZED {
        return Some("it no longer trusts this identity");
    }
    own.iter()
        .chain(&SHARED)
        .find(|(kind, _)| code == kind.code())
        .map(|(_, hint)| *hint)
}
