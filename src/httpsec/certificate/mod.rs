//! The `certificate` directive (section 4.3).

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use iri_string::format::ToDedicatedString;
use iri_string::types::UriStr;

use super::{Body, Error, ErrorKind};
use crate::ParseError;
use crate::error::Escaped;
use crate::fetch::invalid_url;
use crate::pki::{Certificate, Reader};
use crate::support::login;

mod fetcher;

pub use fetcher::CertificateFetcher;

pub(crate) const ENTITY_BODY: &str = "this:entity-body";
pub(crate) const MEDIA_TYPE: &str = "application/x-x509-user-cert";
const MAX_SIZE: usize = 16 << 10;
const MAX_CHAIN: usize = 8;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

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
    /// HTTPsec would run. A responder can answer so only a POST, and otherwise uses the header.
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

    fn starts_with(&self, prefix: &Self) -> bool {
        let rest = self.0.strip_prefix(&prefix.0);
        rest.is_some_and(|rest| {
            rest.is_empty() || prefix.0.ends_with(['/', '?', '=']) || rest.starts_with(['/', '?'])
        })
    }
}

impl FromStr for CertificateUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |cause| invalid_url("a certificate URL", text, cause);
        let url = UriStr::new(text)
            .map_err(|_| invalid("it is not an absolute URL"))?
            .normalize()
            .to_dedicated_string();
        let has_plain_host = url
            .authority_components()
            .is_some_and(|at| at.userinfo().is_none() && !at.host().is_empty());
        if !matches!(url.scheme_str(), "http" | "https")
            || !has_plain_host
            || url.fragment().is_some()
        {
            return Err(invalid(
                "expected http or https and a host, with no user name or fragment",
            ));
        }
        // Some servers read these as a way out of the folder.
        if ["%2F", "%5C", "%25", "..;"]
            .iter()
            .any(|escape| url.path_str().contains(escape))
        {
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

pub(crate) fn data_uri(certificate: &Certificate) -> String {
    format!(
        "data:{MEDIA_TYPE};base64,{}",
        BASE64.encode(certificate.as_der())
    )
}

/// What a peer's directive and body hold, before anything is fetched.
pub(crate) enum Presented {
    Chain(Vec<Certificate>),
    Url(String),
}

impl Presented {
    pub(crate) async fn read(directive: Option<&str>, body: Body) -> Result<Self, Error> {
        let Some(directive) = directive.filter(|directive| !directive.is_empty()) else {
            return Ok(Self::Chain(Vec::new()));
        };
        if directive.eq_ignore_ascii_case(ENTITY_BODY) {
            let limited = Body::new(http_body_util::Limited::new(body, MAX_SIZE));
            let bytes = match tokio::time::timeout(BODY_TIMEOUT, limited.bytes()).await {
                Ok(Err(error)) if error.kind() == ErrorKind::TooLarge => Err(Error::new(
                    error.kind(),
                    format_args!("the certificate is over the limit of {MAX_SIZE} bytes"),
                )),
                Ok(bytes) => bytes,
                Err(_) => Err(Error::new(
                    ErrorKind::Timeout,
                    format_args!("the certificate took over {BODY_TIMEOUT:?}"),
                )),
            };
            return parse_chain(&bytes?).map(Self::Chain);
        }
        if !directive
            .get(..5)
            .is_some_and(|scheme| scheme.eq_ignore_ascii_case("data:"))
        {
            return Ok(Self::Url(directive.to_owned()));
        }
        let payload = directive[5..]
            .split_once(";base64,")
            .filter(|(media_type, _)| media_type.eq_ignore_ascii_case(MEDIA_TYPE));
        let der = payload.and_then(|(_, text)| {
            BASE64
                .decode(std::borrow::Cow::from(
                    percent_encoding::percent_decode_str(text),
                ))
                .ok()
        });
        let der = der.ok_or_else(|| {
            Error::malformed(format_args!(
                "the certificate directive is not base64 of {MEDIA_TYPE}"
            ))
        })?;
        parse_chain(&der).map(Self::Chain)
    }

    /// The peer's certificate and its issuers'. A URL that may not be fetched leaves only prior
    /// knowledge, and a note.
    pub(crate) async fn chain(
        self,
        fetcher: Option<&CertificateFetcher>,
    ) -> Result<(Vec<Certificate>, Option<String>), Error> {
        let url = match self {
            Self::Chain(chain) => return Ok((chain, None)),
            Self::Url(url) => url,
        };
        match fetcher.and_then(|fetcher| Some((fetcher, fetcher.allowed(&url)?))) {
            Some((fetcher, url)) => Ok((fetcher.fetch(url).await?, None)),
            None => Ok((
                Vec::new(),
                Some(format!(
                    "its certificate URL {} is not under an allowed prefix",
                    Escaped(&login::hide(&url))
                )),
            )),
        }
    }
}

fn parse_chain(bytes: &[u8]) -> Result<Vec<Certificate>, Error> {
    let unreadable =
        |cause| Error::malformed("the peer's certificate cannot be read").caused_by(cause);
    let chain: Vec<_> = match Certificate::from_der(bytes) {
        Ok(only) => vec![only],
        Err(_) => Reader::new()
            .public_only()
            .read_bytes(bytes)
            .map_err(unreadable)?
            .certificates()
            .cloned()
            .collect(),
    };
    if !(1..=MAX_CHAIN).contains(&chain.len()) {
        return Err(Error::malformed(format_args!(
            "the peer sent {} certificates, expected 1 to {MAX_CHAIN}",
            chain.len()
        )));
    }
    let unusable = |cause| {
        Error::new(
            ErrorKind::UntrustedPeer,
            "the peer presented an unusable key",
        )
        .caused_by(cause)
    };
    chain[0]
        .public_key()
        .kind()
        .check_for_standard()
        .map_err(unusable)?;
    Ok(chain)
}
