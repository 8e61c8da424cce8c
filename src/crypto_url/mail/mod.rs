//! The keys of a `mailto:` address.
//!
//! Mail has no handshake in which a peer could present its key, so the key is fetched from the URLs
//! that follow the pin, and checked against it. `x509` does that for S/MIME, and `pgp` for OpenPGP.

use percent_encoding::percent_decode_str;

use super::pins::Pin;
use super::{CryptoUrl, Error, ErrorKind, Retriever};
use crate::pki::Certificate;

mod pgp;
mod x509;

pub use pgp::PgpKey;

/// A key that a `mailto:` URL vouches for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MailKey {
    /// For S/MIME.
    X509(Certificate),
    /// For OpenPGP.
    Pgp(PgpKey),
}

impl Retriever {
    /// Fetches and verifies the keys of a `mailto:` URL: its certificates in the URL's order, then
    /// its OpenPGP key.
    ///
    /// The result has at least one key of each kind that the URL pins. A person may have one
    /// certificate to sign and another to encrypt, so every one that can be had is returned.
    ///
    /// ```no_run
    /// # use tower_httpsec::crypto_url::{MailKey, Retriever};
    /// # async fn run(retriever: Retriever) -> Result<(), tower_httpsec::BoxError> {
    /// let url = "crypto:mailto:alice@example.com\
    ///     [pgp_sha1=4ca4.b169.587f.7258.9f6b.f9ee.bd6e.d7cd.cd6a.d551,pgp_url=http://example.com/alice.asc]";
    /// if let [MailKey::Pgp(key)] = &retriever.mail_keys(&url.parse()?).await?[..] {
    ///     std::fs::write("alice.gpg", key.as_bytes())?;
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn mail_keys(&self, url: &CryptoUrl) -> Result<Vec<MailKey>, Error> {
        let address = single_address(url)?;
        let checks = self.profile.checks(url)?;

        let mut keys = Vec::new();
        if let Some(pins) = &checks.pins {
            let certificates = x509::fetch(self, pins, &address).await?;
            keys.extend(certificates.into_iter().map(MailKey::X509));
        }
        if let Some(pin) = &checks.pgp {
            keys.push(MailKey::Pgp(self.fetch_pgp_key(pin).await?));
        }
        Ok(keys)
    }

    async fn fetch_pgp_key(&self, pin: &Pin) -> Result<PgpKey, Error> {
        let wanted = format!("the key with {}", pin.head);
        let accept = |file: bytes::Bytes| std::future::ready(PgpKey::find(&file, &pin.head));
        self.first_accepted(wanted, pin.urls(None), accept).await
    }
}

/// The address of a `mailto:` URL. A list of addresses is refused.
fn single_address(url: &CryptoUrl) -> Result<String, Error> {
    let address = percent_decode_str(url.reference().path_str()).decode_utf8_lossy();
    let is_single = address.contains('@') && !address.contains(',');
    if url.scheme().as_deref() != Some("mailto") || !is_single {
        return Err(Error::new(
            ErrorKind::InvalidUrl,
            "expected a mailto: URL with one address",
        ));
    }
    Ok(address.into_owned())
}
