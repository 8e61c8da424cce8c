//! Checks a server's chain against pins, inside a TLS handshake.

use std::sync::{Arc, Mutex};

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

use super::{Pin, Pins, invalid_path};
use crate::crypto_url::{CryptoUrl, Error, ErrorKind, Profile, Retriever};
use crate::error::Escaped;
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
    /// The pins of each URL in a chain of redirects. The server must satisfy all of them.
    pins: Arc<[Pins]>,
    /// The pinned roots that have been fetched, with whatever came in the same files. Being here
    /// gives a certificate no trust: only a pin does.
    fetched: Arc<Mutex<Vec<Certificate>>>,
}

impl PinVerifier {
    /// A verifier for the pins of `url`. It cannot check content hashes, so it refuses a URL that
    /// has any, unless the profile ignores them.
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
    /// This verifier's clones and TLS configurations get the roots too. It fails only if some roots
    /// were missing and none of them could be fetched.
    pub async fn fetch_roots(&self, retriever: &Retriever) -> Result<(), Error> {
        let mut has_fetched_any = false;
        let mut last_error = None;
        for pin in self.fetchable_roots() {
            match pin.fetch(retriever, None).await {
                Ok(certificates) => {
                    self.remember(certificates);
                    has_fetched_any = true;
                }
                Err(error) => last_error = Some(error),
            }
        }

        match last_error {
            Some(error) if !has_fetched_any => Err(error),
            _ => Ok(()),
        }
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

    /// The root pins that say where to get their root, and whose root has not been fetched yet.
    pub(super) fn fetchable_roots(&self) -> Vec<Pin> {
        let fetched = lock(&self.fetched);
        let is_fetched = |pin: &Pin| fetched.iter().any(|certificate| pin.matches(certificate));
        let roots = self.pins.iter().flat_map(|pins| &pins.roots);
        roots
            .filter(|pin| !pin.tails.is_empty() && !is_fetched(pin))
            .cloned()
            .collect()
    }

    fn remember(&self, mut certificates: Vec<Certificate>) {
        let mut fetched = lock(&self.fetched);
        certificates.retain(|certificate| !fetched.contains(certificate));
        fetched.extend(certificates);
    }

    /// Checks `chain` against every URL's pins, all but for the server's name. For each URL that
    /// pins roots, it returns the roots under which the path is valid.
    fn validate(&self, chain: &[Certificate], now: UnixTime) -> Result<Vec<Roots>, Error> {
        let leaf = &chain[0];
        for pins in self.pins.iter() {
            pins.check_certificate(leaf)?;
        }

        let fetched = lock(&self.fetched).clone();
        let mut valid_under = Vec::new();
        for pins in self.pins.iter().filter(|pins| !pins.roots.is_empty()) {
            let roots = pins
                .roots_among(chain.iter().chain(&fetched))?
                .intermediates(fetched.iter().cloned());
            roots
                .validate(leaf, &chain[1..], Purpose::Server, now)
                .map_err(invalid_path)?;
            valid_under.push(roots);
        }
        Ok(valid_under)
    }
}

impl ServerCertVerifier for PinVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let chain = presented_chain(leaf, others)?;
        let valid_under = self.validate(&chain, now).map_err(refusal)?;

        // A CA vouches for many servers, so under a pinned root the leaf must have this one's name.
        if !valid_under.is_empty() && !is_valid_for(leaf, name) {
            let names = chain[0].names().join(", ");
            let message = format!(
                "the certificate is for \"{}\", expected {}",
                Escaped(&names),
                name.to_str()
            );
            return Err(refusal(Error::new(ErrorKind::PinMismatch, message)));
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_methods!();
}

fn is_valid_for(leaf: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    webpki::EndEntityCert::try_from(leaf)
        .and_then(|leaf| leaf.verify_is_valid_for_subject_name(name))
        .is_ok()
}
