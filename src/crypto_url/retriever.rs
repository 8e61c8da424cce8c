use std::time::Duration;

use bytes::Bytes;
use http::Uri;
use rustls::pki_types::UnixTime;

use super::{Error, ErrorKind, Profile};
use crate::error::{Causes, Escaped};
use crate::fetch::{Fetcher, is_web};
use crate::pki::{self, Certificate, Crl, Purpose, Reader, Roots};
use crate::support::login;
use crate::support::task::blocking;
use crate::{BoxError, HttpClient};

const MAX_CERTIFICATES: usize = 32;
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

    /// Under a pinned root, checks the CRL that the leaf names by an http URL, and fails if it
    /// cannot. Off by default.
    pub fn check_crl(mut self, check: bool) -> Self {
        self.checks_crl = check;
        self
    }

    /// The profile of [`mail_keys`](Self::mail_keys).
    pub fn profile(mut self, profile: Profile) -> Self {
        self.profile = profile;
        self
    }

    /// What `accept` makes of the first of `urls` that has what is `wanted`. The error says what
    /// each had instead.
    pub(super) async fn first<T, Fut>(
        &self,
        wanted: String,
        urls: Vec<String>,
        accept: impl Fn(Bytes) -> Fut,
    ) -> Result<T, Error>
    where
        Fut: Future<Output = Result<T, BoxError>>,
    {
        let (mut kind, mut outcomes) = (ErrorKind::Retrieval, Vec::new());
        for url in urls {
            let outcome = match self.get(&url, self.max_size).await {
                Ok(bytes) => match accept(bytes).await {
                    Ok(found) => return Ok(found),
                    Err(why) => {
                        kind = why
                            .downcast_ref()
                            .map_or(ErrorKind::PinMismatch, Error::kind);
                        format!("{}: {}", Escaped(&login::hide(&url)), Causes(&*why))
                    }
                },
                Err(why) => Causes(&*why).to_string(),
            };
            outcomes.push(outcome);
        }
        let outcomes = if outcomes.is_empty() {
            "the URL does not say where it is".into()
        } else {
            outcomes.join("; ")
        };
        Err(Error::new(
            kind,
            format_args!("{wanted} was not found: {outcomes}"),
        ))
    }

    /// For a leaf whose path is valid already, so that only a CA chooses what is fetched.
    pub(super) async fn check_revocation(
        &self,
        roots: &Roots,
        chain: &[Certificate],
        purpose: Purpose,
    ) -> Result<(), Error> {
        // Each URL may have the CRL for only some reasons, so they add up.
        let (mut roots, mut outcomes) = (roots.clone().require_leaf_crl(), Vec::new());
        for url in chain[0]
            .crl_urls()
            .iter()
            .filter(|_| self.checks_crl)
            .take(MAX_CRL_URLS)
            .map(Uri::to_string)
            .collect::<Vec<_>>()
        {
            let (known, chain) = (roots.clone(), chain.to_vec());
            let validate = move |bytes: Bytes| {
                let (crls, failures) = Crl::in_reply(&bytes);
                failures.into_iter().next().map_or(Ok(()), Err)?;
                let roots = known.crls(crls)?;
                let path = roots.validate(&chain[0], &chain[1..], purpose, UnixTime::now());
                Ok::<_, pki::Error>((roots, path))
            };
            outcomes.push(match self.get(&url, self.max_crl_size).await {
                Ok(bytes) => {
                    match blocking(move || validate(bytes))
                        .await
                        .and_then(|(more, path)| {
                            roots = more;
                            path
                        }) {
                        Ok(_) => return Ok(()),
                        Err(error) if error.kind() == pki::ErrorKind::Revoked => {
                            return Err(Error::new(ErrorKind::PinMismatch, error));
                        }
                        Err(error) => format!("{}: {error}", Escaped(&login::hide(&url))),
                    }
                }
                Err(why) => Causes(&*why).to_string(),
            });
        }
        match outcomes.is_empty() {
            true => Ok(()),
            false => Err(Error::new(
                ErrorKind::Retrieval,
                format_args!(
                    "the certificate's CRL could not be checked: {}",
                    outcomes.join("; ")
                ),
            )),
        }
    }

    async fn get(&self, url: &str, max_size: usize) -> Result<Bytes, BoxError> {
        let parsed =
            url.parse().ok().filter(is_web).ok_or_else(|| {
                format!("{} is not an http or https URL", Escaped(&login::hide(url)))
            })?;
        Ok(self
            .fetcher
            .get(&parsed, max_size, |_| true)
            .await?
            .into_body())
    }
}

/// One certificate (RFC 2585) or a certs-only PKCS #7, as DER or PEM.
pub(super) fn certificates_in(bytes: &[u8]) -> Result<Vec<Certificate>, BoxError> {
    let certificates: Vec<_> = Reader::new()
        .public_only()
        .read_bytes(bytes)?
        .certificates()
        .cloned()
        .collect();
    match certificates.len() {
        0 => Err("it has no certificate".into()),
        1..=MAX_CERTIFICATES => Ok(certificates),
        _ => Err(format!("it has over {MAX_CERTIFICATES} certificates").into()),
    }
}
