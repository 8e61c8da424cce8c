//! The keys of a `mailto:` address.

use percent_encoding::percent_decode_str;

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
    /// There is at least one of each kind that the URL pins. A person may have one certificate to
    /// sign and another to encrypt, so those that can be had are all returned.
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
        let address = percent_decode_str(url.reference().path_str()).decode_utf8_lossy();
        if url.scheme().as_deref() != Some("mailto")
            || !address.contains('@')
            || address.contains(',')
        {
            return Err(Error::new(
                ErrorKind::InvalidUrl,
                "expected a mailto: URL with one address",
            ));
        }
        let (checks, mut keys) = (self.profile.checks(url)?, Vec::new());
        if let Some(pins) = &checks.pins {
            keys.extend(
                x509::fetch(self, pins, &address)
                    .await?
                    .into_iter()
                    .map(MailKey::X509),
            );
        }
        if let Some(pin) = &checks.pgp {
            let accept = |bytes: bytes::Bytes| std::future::ready(PgpKey::find(&bytes, &pin.head));
            keys.push(MailKey::Pgp(
                self.first(format!("the key with {}", pin.head), pin.urls(None), accept)
                    .await?,
            ));
        }
        Ok(keys)
    }
}
