//! The two protocols themselves, with no I/O and no clock.
//!
//! [`sealed`] and [`standard`] (HTTPsec/1.0) build and check messages, and never name each other.
//! They share the [`Token`] that names an arrangement, and the rule in `url` by which a responder
//! compares an authenticated URL with the request that carries it.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) mod sealed;
pub(crate) mod standard;
mod token;
mod url;

pub use token::Token;
pub use url::PublicUrl;
pub(crate) use url::{Origin, Target};

use crate::support::headers;

/// The `Cache-Control` of a response that is valid for one request only, and only as it was sent.
pub(crate) const NO_STORE: HeaderValue = HeaderValue::from_static("no-store, no-transform");

/// A header with the same random value on a handshake and on every request of its token. A load
/// balancer can hash it to send them all to one replica. The responder ignores it.
pub(crate) const ROUTE: HeaderName = HeaderName::from_static("httpsec-route");

/// The two forms of HTTPsec. Each end opts in to one, and never falls back to the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// HTTPsec/1.0, which authenticates a body and the headers that describe it.
    Standard,
    /// Sealed HTTPsec, which encrypts and authenticates a whole message.
    Sealed,
}

impl Protocol {
    /// The protocol's name in `WWW-Authenticate`.
    pub(crate) const fn scheme(self) -> &'static str {
        match self {
            Self::Standard => "httpsec/1.0",
            Self::Sealed => "httpsec-sealed",
        }
    }

    /// The protocol that a refusal challenges for, if it names exactly one of the two.
    ///
    /// A refusal is not authenticated, so this is only a hint for the wording of an error.
    pub(crate) fn sole_challenge(headers: &HeaderMap) -> Option<Self> {
        let names_standard = Self::Standard.is_challenged_for(headers);
        let names_sealed = Self::Sealed.is_challenged_for(headers);
        match (names_standard, names_sealed) {
            (true, false) => Some(Self::Standard),
            (false, true) => Some(Self::Sealed),
            _ => None,
        }
    }

    fn is_challenged_for(self, headers: &HeaderMap) -> bool {
        headers::items(headers, &WWW_AUTHENTICATE)
            .filter_map(|item| item.split(u8::is_ascii_whitespace).next())
            .any(|scheme| scheme.eq_ignore_ascii_case(self.scheme().as_bytes()))
    }
}
