//! Fetches the certificates, keys and CRLs that a pin needs.

use std::time::Duration;

use bytes::Bytes;
use rustls::pki_types::UnixTime;

use super::{Error, ErrorKind, Profile};
use crate::error::{Causes, RedactedUrl};
use crate::fetch::{Fetcher, is_web};
use crate::pki::{self, Certificate, Crl, Purpose, Reader, Roots};
use crate::support::task::blocking;
use crate::{BoxError, HttpClient};

/// The most certificates in one fetched file. Each may have to be tried in a path.
const MAX_CERTIFICATES: usize = 32;
/// How many of a leaf's CRL URLs are tried. Each can cost a large fetch and a full timeout.
const MAX_CRL_URLS: usize = 4;

/// Fetches the certificates, keys and CRLs that a URL's pins point to, and verifies each. Clones
/// are cheap.
///
/// It goes wherever the URL says. If strangers supply the URLs, give it a client that cannot reach
/// your own network.
#[derive(Clone, Debug)]
#[must_use]
pub struct Retriever {
    fetcher: Fetcher,
    max_size: usize,
    max_crl_size: usize,
    checks_crl: bool,
    pub(super) profile: Profile,
}

impl Retriever {
    /// Makes its requests with `client`.
    pub fn new<B>(client: impl HttpClient<B>) -> Self {
        let fetcher = Fetcher::new(client, Duration::from_secs(10));
        Self {
            fetcher,
            max_size: 1 << 20,
            max_crl_size: 64 << 20,
            checks_crl: false,
            profile: Profile::new(),
        }
    }

    /// How long each fetch may take. The default is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.fetcher.timeout = timeout;
        self
    }

    /// The largest certificate, chain or key. The default is 1 MiB.
    pub fn max_size(mut self, bytes: usize) -> Self {
        self.max_size = bytes;
        self
    }

    /// The largest CRL. The default is 64 MiB.
    pub fn max_crl_size(mut self, bytes: usize) -> Self {
        self.max_crl_size = bytes;
        self
    }

    /// Whether a leaf under a pinned root is checked against the CRL that it names by an http URL.
    /// If that CRL cannot be had, the check fails. It is off by default.
    pub fn check_crl(mut self, check: bool) -> Self {
        self.checks_crl = check;
        self
    }

    /// The profile of [`mail_keys`](Self::mail_keys).
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profile = profile;
        self
    }

    /// Fetches each of `urls` in turn until `accept` takes one's content, and returns what `accept`
    /// made of it. `wanted` describes that for the error, which says what went wrong at each URL.
    ///
    /// The error's kind is `Retrieval` if no URL gave any content. Otherwise it is the kind of
    /// the last refusal, which counts as `PinMismatch` if it is not an [`Error`].
    pub(super) async fn first_accepted<T, Fut>(
        &self,
        wanted: String,
        urls: Vec<String>,
        accept: impl Fn(Bytes) -> Fut,
    ) -> Result<T, Error>
    where
        Fut: Future<Output = Result<T, BoxError>>,
    {
        let mut kind = ErrorKind::Retrieval;
        let mut failures = Vec::new();
        for url in urls {
            let bytes = match self.get(&url, self.max_size).await {
                Ok(bytes) => bytes,
                Err(error) => {
                    failures.push(Causes(&*error).to_string());
                    continue;
                }
            };
            match accept(bytes).await {
                Ok(found) => return Ok(found),
                Err(refusal) => {
                    kind = refusal
                        .downcast_ref()
                        .map_or(ErrorKind::PinMismatch, Error::kind);
                    failures.push(format!("{}: {}", shown(&url), Causes(&*refusal)));
                }
            }
        }

        if failures.is_empty() {
            failures.push("the URL does not say where it is".into());
        }
        Err(Error::new(
            kind,
            format_args!("{wanted} was not found: {}", failures.join("; ")),
        ))
    }

    /// Checks the leaf of `chain` against the CRLs that it names, if this retriever is set to. A
    /// leaf that names no CRL passes.
    ///
    /// The caller must have validated the path, so that only a CA can choose what is fetched.
    pub(super) async fn check_revocation(
        &self,
        roots: &Roots,
        chain: &[Certificate],
        purpose: Purpose,
    ) -> Result<(), Error> {
        if !self.checks_crl {
            return Ok(());
        }

        // A CRL may cover only some reasons for revocation. So `roots` keeps the CRLs of each URL,
        // and the path is validated again until together they cover the leaf.
        let mut roots = roots.clone().require_leaf_crl();
        let mut failures = Vec::new();
        let urls = chain[0].crl_urls();
        for url in urls.iter().take(MAX_CRL_URLS) {
            let url = url.to_string();
            let reply = match self.get(&url, self.max_crl_size).await {
                Ok(reply) => reply,
                Err(error) => {
                    failures.push(Causes(&*error).to_string());
                    continue;
                }
            };
            match validate_with_crls(&mut roots, reply, chain, purpose).await {
                Ok(()) => return Ok(()),
                Err(error) if error.kind() == pki::ErrorKind::Revoked => {
                    return Err(Error::new(ErrorKind::PinMismatch, error));
                }
                Err(error) => failures.push(format!("{}: {error}", shown(&url))),
            }
        }

        // There is no failure only if the leaf names no CRL.
        if failures.is_empty() {
            return Ok(());
        }
        let failures = failures.join("; ");
        Err(Error::new(
            ErrorKind::Retrieval,
            format_args!("the certificate's CRL could not be checked: {failures}"),
        ))
    }

    async fn get(&self, url: &str, max_size: usize) -> Result<Bytes, BoxError> {
        let Some(parsed) = url.parse().ok().filter(is_web) else {
            return Err(format!("{} is not an http or https URL", shown(url)).into());
        };
        let allow_any_redirect = |_: &_| true;
        let response = self
            .fetcher
            .get(&parsed, max_size, allow_any_redirect)
            .await?;
        Ok(response.into_body())
    }
}

/// Adds the CRLs in `reply` to `roots`, and validates `chain` under them, off the async threads.
/// The CRLs stay in `roots` even if the path then fails. A damaged reply adds none.
async fn validate_with_crls(
    roots: &mut Roots,
    reply: Bytes,
    chain: &[Certificate],
    purpose: Purpose,
) -> Result<(), pki::Error> {
    let earlier = roots.clone();
    let add_crls = move || {
        let (crls, failures) = Crl::in_reply(&reply);
        match failures.into_iter().next() {
            Some(failure) => Err(failure),
            None => earlier.crls(crls),
        }
    };
    *roots = blocking(add_crls).await?;

    let roots = roots.clone();
    let chain = chain.to_vec();
    blocking(move || roots.validate(&chain[0], &chain[1..], purpose, UnixTime::now())).await?;
    Ok(())
}

/// A URL as an error may show it, escaped and with no password.
fn shown(url: &str) -> String {
    RedactedUrl(url).to_string()
}

/// Reads a fetched file, which is one certificate (RFC 2585) or a certs-only PKCS #7, as DER or
/// PEM. The result is never empty.
pub(super) fn certificates_in(bytes: &[u8]) -> Result<Vec<Certificate>, BoxError> {
    let contents = Reader::new().public_only().read_bytes(bytes)?;
    let certificates: Vec<_> = contents.certificates().cloned().collect();
    match certificates.len() {
        0 => Err("it has no certificate".into()),
        1..=MAX_CERTIFICATES => Ok(certificates),
        _ => Err(format!("it has over {MAX_CERTIFICATES} certificates").into()),
    }
}
