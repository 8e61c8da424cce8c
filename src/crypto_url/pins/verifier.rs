use std::sync::{Arc, Mutex};

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

use super::{Pin, Pins, invalid_path};
use crate::crypto_url::{CryptoUrl, Error, ErrorKind, Profile, Retriever};
use crate::pki::handshake::{client_config, presented_chain, refusal, signature_methods};
use crate::pki::{Certificate, Purpose, Roots};
use crate::support::task::lock;

/// A rustls verifier that accepts the servers that a URL pins, for LDAP, SMTP and whatever else
/// runs over TLS.
///
/// Under `x509_sha1` and `x509_sha256`, names and dates play no part. Under a pinned root the path
/// must be valid, and the leaf must have the server name that rustls was given. A URL with both
/// kinds needs both.
///
/// ```
/// use tower_httpsec::crypto_url::{PinVerifier, Profile};
///
/// let url = "crypto:ldaps://ldap.example[x509_sha1=4ca4.b169.587f.7258.9f6b.f9ee.bd6e.d7cd.cd6a.d551]".parse()?;
/// let config: rustls::ClientConfig = PinVerifier::new(&url, &Profile::new())?.client_config();
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
#[derive(Clone, Debug)]
pub struct PinVerifier {
    /// One for each URL of a chain of redirects. All must hold.
    pins: Arc<[Pins]>,
    fetched: Arc<Mutex<Vec<Certificate>>>,
}

impl PinVerifier {
    /// Refuses a URL that has content hashes too, unless the profile ignores them.
    pub fn new(url: &CryptoUrl, profile: &Profile) -> Result<Self, Error> {
        let mut checks = profile.checks(url)?;
        let pins = checks.pins.take();
        checks.refuse_rest("a pin verifier")?;
        Ok(Self::of(pins.into_iter().collect()))
    }

    /// A TLS configuration with this verifier. It resumes no session, since that would skip the
    /// check.
    pub fn client_config(&self) -> rustls::ClientConfig {
        client_config(self.clone())
    }

    /// Fetches the pinned roots from the URLs that follow them, for a server that leaves its root
    /// out.
    ///
    /// Clones and configurations see them too. It fails if it could get none of those that it
    /// lacked.
    pub async fn fetch_roots(&self, retriever: &Retriever) -> Result<(), Error> {
        let mut result = None;
        for pin in self.fetchable_roots() {
            let found = pin
                .fetch(retriever, None)
                .await
                .map(|found| self.remember(found));
            result = Some(result.map_or(found.clone(), |earlier: Result<(), Error>| {
                earlier.or(found)
            }));
        }
        result.unwrap_or(Ok(()))
    }

    /// Checks the CRL that the server's leaf names, if the retriever [is set
    /// to](Retriever::check_crl).
    ///
    /// A verifier cannot wait for a fetch, so call this with the peer's certificates before you
    /// send anything.
    pub async fn check_revocation(
        &self,
        retriever: &Retriever,
        presented: &[CertificateDer<'_>],
    ) -> Result<(), Error> {
        let no_chain = || {
            Error::new(
                ErrorKind::PinMismatch,
                "the server presented no usable certificate",
            )
        };
        let (leaf, others) = presented.split_first().ok_or_else(no_chain)?;
        let chain = presented_chain(leaf, others).map_err(|cause| no_chain().caused_by(cause))?;
        for roots in self.validate(&chain, UnixTime::now())? {
            retriever
                .check_revocation(&roots, &chain, Purpose::Server)
                .await?;
        }
        Ok(())
    }

    pub(super) fn of(pins: Arc<[Pins]>) -> Self {
        Self {
            pins,
            fetched: Arc::default(),
        }
    }

    pub(super) fn fetchable_roots(&self) -> Vec<Pin> {
        let fetched = lock(&self.fetched);
        let roots = self.pins.iter().flat_map(|pins| &pins.roots);
        roots
            .filter(|pin| !pin.tails.is_empty() && !fetched.iter().any(|found| pin.matches(found)))
            .cloned()
            .collect()
    }

    fn remember(&self, mut found: Vec<Certificate>) {
        let mut fetched = lock(&self.fetched);
        found.retain(|found| !fetched.contains(found));
        fetched.extend(found);
    }

    /// The roots of each URL that pins some.
    fn validate(&self, chain: &[Certificate], now: UnixTime) -> Result<Vec<Roots>, Error> {
        self.pins
            .iter()
            .try_for_each(|pins| pins.check_certificate(&chain[0]))?;
        let fetched = lock(&self.fetched).clone();
        let validate = |pins: &Pins| {
            let roots = pins
                .roots_among(chain.iter().chain(&fetched))?
                .intermediates(fetched.iter().cloned());
            roots
                .validate(&chain[0], &chain[1..], Purpose::Server, now)
                .map(|_| roots)
                .map_err(invalid_path)
        };
        self.pins
            .iter()
            .filter(|pins| !pins.roots.is_empty())
            .map(validate)
            .collect()
    }
}

impl ServerCertVerifier for PinVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let chain = presented_chain(leaf, others)?;
        let has_root = !self.validate(&chain, now).map_err(refusal)?.is_empty();
        if has_root
            && webpki::EndEntityCert::try_from(leaf)
                .and_then(|leaf| leaf.verify_is_valid_for_subject_name(name))
                .is_err()
        {
            let names = chain[0].names().join(", ");
            let message = format!(
                "the certificate is for \"{}\", expected {}",
                crate::error::Escaped(&names),
                name.to_str()
            );
            return Err(refusal(Error::new(ErrorKind::PinMismatch, message)));
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_methods!();
}
