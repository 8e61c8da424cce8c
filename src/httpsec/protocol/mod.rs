//! The protocols themselves, with no I/O and no clock.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) mod sealed;
pub(crate) mod standard;
mod token;
mod url;

pub use token::Token;
pub use url::PublicUrl;
pub(crate) use url::{Origin, Target};

/// The `Cache-Control` of a message that is good for one exchange.
pub(crate) const NO_STORE: HeaderValue = HeaderValue::from_static("no-store, no-transform");

/// For load balancers. A responder ignores it.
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
    /// Its name in `WWW-Authenticate`.
    pub(crate) const fn scheme(self) -> &'static str {
        match self {
            Self::Standard => "httpsec/1.0",
            Self::Sealed => "httpsec-sealed",
        }
    }

    /// The protocol that a refusal challenges for, if it names just one. Nothing vouches for it.
    pub(crate) fn sole_challenge(headers: &HeaderMap) -> Option<Self> {
        let mut named = [Self::Standard, Self::Sealed]
            .into_iter()
            .filter(|protocol| {
                let mut schemes = crate::support::headers::items(headers, &WWW_AUTHENTICATE)
                    .filter_map(|item| item.split(u8::is_ascii_whitespace).next());
                schemes.any(|scheme| scheme.eq_ignore_ascii_case(protocol.scheme().as_bytes()))
            });
        named.next().filter(|_| named.next().is_none())
    }
}
