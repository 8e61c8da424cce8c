//! The `certificate` directive of HTTPsec/1.0 (section 4.3).
//!
//! This file has the ways in which an end can give its own certificate. `presented.rs` reads the
//! peer's, and `fetcher.rs` fetches one that the peer names by URL.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use iri_string::format::ToDedicatedString;
use iri_string::types::UriStr;

use crate::ParseError;
use crate::fetch::invalid_url;
use crate::pki::Certificate;

mod fetcher;
mod presented;

pub use fetcher::CertificateFetcher;
pub(crate) use presented::Presented;

/// The directive's value when the certificate is in the message's body.
pub(crate) const ENTITY_BODY: &str = "this:entity-body";
/// The media type of a certificate, in a body or in a data URI.
pub(crate) const MEDIA_TYPE: &str = "application/x-x509-user-cert";

/// Some servers read these as a path separator or a parent segment, which could lead out of an
/// allowed prefix. Normalization has put the escapes in upper case.
const DISGUISED_SEPARATORS: [&str; 4] = ["%2F", "%5C", "%25", "..;"];

/// How an [`Identity`](super::Identity) gives its certificate to a peer in HTTPsec/1.0. A sealed
/// handshake always carries the whole chain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CertificateDelivery {
    /// In the header, without its issuers' certificates.
    #[default]
    DataUri,
    /// Not at all: the peer has it already.
    PriorKnowledge,
    /// In the body, with its issuers' certificates.
    ///
    /// A requester then initializes with a POST to the request's URL, which a server without
    /// HTTPsec would run. A responder can use the body only in its answer to a POST, and
    /// otherwise uses the header.
    EntityBody,
    /// As a URL, which the peer must allow with a [`CertificateFetcher`].
    Url(CertificateUrl),
}

/// An `http` or `https` URL of a certificate, or the prefix of such URLs, in its normal form.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CertificateUrl(String);

impl CertificateUrl {
    /// The URL as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the URL starts with `prefix`, and the prefix ends at a boundary. So `/certs` covers
    /// `/certs/bob` and `/certs?bob`, but not `/certs2`.
    fn is_under(&self, prefix: &Self) -> bool {
        let Some(rest) = self.0.strip_prefix(&prefix.0) else {
            return false;
        };
        rest.is_empty() || prefix.0.ends_with(['/', '?', '=']) || rest.starts_with(['/', '?'])
    }
}

impl FromStr for CertificateUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |cause| invalid_url("a certificate URL", text, cause);
        let url = UriStr::new(text).map_err(|_| invalid("it is not an absolute URL"))?;
        // Normalizing resolves dot segments, so that a comparison with a prefix can go by the text.
        let url = url.normalize().to_dedicated_string();

        let is_http = matches!(url.scheme_str(), "http" | "https");
        let has_plain_host = url
            .authority_components()
            .is_some_and(|parts| parts.userinfo().is_none() && !parts.host().is_empty());
        if !is_http || !has_plain_host || url.fragment().is_some() {
            return Err(invalid(
                "expected http or https and a host, with no user name or fragment",
            ));
        }

        let path = url.path_str();
        if DISGUISED_SEPARATORS.iter().any(|text| path.contains(text)) {
            return Err(invalid("its path has a disguised separator"));
        }
        Ok(Self(url.into()))
    }
}

impl fmt::Display for CertificateUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The directive's value when it holds the certificate itself.
pub(crate) fn data_uri(certificate: &Certificate) -> String {
    let base64 = BASE64.encode(certificate.as_der());
    format!("data:{MEDIA_TYPE};base64,{base64}")
}
