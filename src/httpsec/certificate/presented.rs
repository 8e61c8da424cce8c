//! Reads the certificates that a peer of HTTPsec/1.0 presents.

use std::borrow::Cow;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use http_body_util::Limited;
use percent_encoding::percent_decode_str;

use super::{CertificateFetcher, ENTITY_BODY, MEDIA_TYPE};
use crate::error::RedactedUrl;
use crate::httpsec::{Body, Error, ErrorKind};
use crate::pki::{Certificate, Reader};

// A chain is read before its sender has proved anything, so these bound what a stranger can cost.

/// The most bytes of a chain that comes in a body or from a URL.
pub(super) const MAX_SIZE: usize = 16 << 10;
/// The most certificates of a chain.
const MAX_CHAIN: usize = 8;
/// How long a body with a chain may take to arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// What a peer's `certificate` directive and body hold, before anything is fetched.
pub(crate) enum Presented {
    /// The peer's certificate and then its issuers'. It is empty if the peer relies on prior
    /// knowledge.
    Chain(Vec<Certificate>),
    /// A URL as the peer wrote it, which has not been checked in any way.
    Url(String),
}

impl Presented {
    /// Interprets the directive. `body` is read only if the directive points to it.
    pub(crate) async fn read(directive: Option<&str>, body: Body) -> Result<Self, Error> {
        let directive = directive.unwrap_or_default();
        if directive.is_empty() {
            return Ok(Self::Chain(Vec::new()));
        }
        if directive.eq_ignore_ascii_case(ENTITY_BODY) {
            let bytes = read_body(body).await?;
            return parse_chain(&bytes).map(Self::Chain);
        }
        let Some(data) = strip_data_scheme(directive) else {
            return Ok(Self::Url(directive.to_owned()));
        };

        let der = decode_data(data).ok_or_else(|| {
            Error::malformed(format_args!(
                "the certificate directive is not base64 of {MEDIA_TYPE}"
            ))
        })?;
        parse_chain(&der).map(Self::Chain)
    }

    /// Returns the peer's chain, fetching it if need be, and a note for a refusal.
    ///
    /// A URL that may not be fetched is no error, since the trust may know the peer's key anyway.
    /// The chain is then empty, and the note says why.
    pub(crate) async fn chain(
        self,
        fetcher: Option<&CertificateFetcher>,
    ) -> Result<(Vec<Certificate>, Option<String>), Error> {
        let url = match self {
            Self::Chain(chain) => return Ok((chain, None)),
            Self::Url(url) => url,
        };
        if let Some(fetcher) = fetcher
            && let Some(allowed) = fetcher.allowed(&url)
        {
            return Ok((fetcher.fetch(allowed).await?, None));
        }

        let note = format!(
            "its certificate URL {} is not under an allowed prefix",
            RedactedUrl(&url)
        );
        Ok((Vec::new(), Some(note)))
    }
}

async fn read_body(body: Body) -> Result<Bytes, Error> {
    let limited = Body::new(Limited::new(body, MAX_SIZE));
    let Ok(read) = tokio::time::timeout(BODY_TIMEOUT, limited.bytes()).await else {
        let message = format_args!("the certificate took over {BODY_TIMEOUT:?}");
        return Err(Error::new(ErrorKind::Timeout, message));
    };

    match read {
        Err(error) if error.kind() == ErrorKind::TooLarge => {
            let message = format_args!("the certificate is over the limit of {MAX_SIZE} bytes");
            Err(Error::new(ErrorKind::TooLarge, message))
        }
        read => read,
    }
}

/// What follows `data:`, in upper or lower case, if `uri` has that scheme.
fn strip_data_scheme(uri: &str) -> Option<&str> {
    let (scheme, rest) = uri.split_once(':')?;
    scheme.eq_ignore_ascii_case("data").then_some(rest)
}

/// Decodes a data URI without its scheme. Returns `None` unless it is base64 of [`MEDIA_TYPE`].
fn decode_data(data: &str) -> Option<Vec<u8>> {
    let (media_type, text) = data.split_once(";base64,")?;
    if !media_type.eq_ignore_ascii_case(MEDIA_TYPE) {
        return None;
    }
    let base64 = Cow::from(percent_decode_str(text));
    BASE64.decode(base64).ok()
}

/// Parses a chain that is not empty, and checks that HTTPsec/1.0 can use the key of its leaf.
pub(super) fn parse_chain(bytes: &[u8]) -> Result<Vec<Certificate>, Error> {
    let chain = parse_certificates(bytes)?;
    if !(1..=MAX_CHAIN).contains(&chain.len()) {
        return Err(Error::malformed(format_args!(
            "the peer sent {} certificates, expected 1 to {MAX_CHAIN}",
            chain.len()
        )));
    }

    if let Err(cause) = chain[0].public_key().kind().check_for_standard() {
        let message = "the peer presented an unusable key";
        return Err(Error::new(ErrorKind::UntrustedPeer, message).caused_by(cause));
    }
    Ok(chain)
}

/// Parses one certificate in DER, or else any form that [`Reader`] knows.
fn parse_certificates(bytes: &[u8]) -> Result<Vec<Certificate>, Error> {
    if let Ok(only) = Certificate::from_der(bytes) {
        return Ok(vec![only]);
    }
    match Reader::new().public_only().read_bytes(bytes) {
        Ok(bundle) => Ok(bundle.certificates().cloned().collect()),
        Err(cause) => {
            Err(Error::malformed("the peer's certificate cannot be read").caused_by(cause))
        }
    }
}
