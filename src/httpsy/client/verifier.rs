//! Decides, during the TLS handshake, whether a server is the one that a key-id names.

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

use crate::httpsy::{Error, ErrorKind, KeyId};
use crate::pki::handshake::{presented_chain, refusal, signature_methods};
use crate::pki::{Certificate, Crl, Purpose, Roots};

/// Accepts a server whose own key has the key-id, or whose certificate has a valid path to an
/// issuer whose key has it. The server's name plays no part.
#[derive(Debug)]
pub(super) struct KeyIdVerifier {
    pub(super) key_id: KeyId,
    /// These apply only to a path to an issuer.
    pub(super) crls: Vec<Crl>,
}

impl KeyIdVerifier {
    /// Checks the certificates that a server presented. The error is the reason for refusing it.
    fn check(
        &self,
        leaf: &Certificate,
        others: &[Certificate],
        now: UnixTime,
    ) -> Result<(), String> {
        if self.key_id.matches(leaf.public_key()) {
            return Ok(());
        }

        let issuer = others
            .iter()
            .find(|other| self.key_id.matches(other.public_key()));
        let Some(issuer) = issuer else {
            let presented = self.key_id.in_same_form(leaf.public_key());
            return Err(format!(
                "it presented key-id {presented}, expected {}",
                self.key_id
            ));
        };
        if !issuer.may_issue() {
            return Err("the key-id is that of a leaf, which cannot vouch for another".to_owned());
        }

        // Anyone can send the issuer's certificate along, so only a valid path to it counts.
        let no_path = |error| format!("it has no valid path to the key-id: {error}");
        let roots = Roots::new([issuer.clone()]).map_err(no_path)?;
        let roots = roots.crls(self.crls.iter().cloned()).map_err(no_path)?;
        roots
            .validate(leaf, others, Purpose::Server, now)
            .map_err(no_path)?;
        Ok(())
    }
}

impl ServerCertVerifier for KeyIdVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        _server_name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let chain = presented_chain(leaf, others)?;
        self.check(&chain[0], &chain[1..], now)
            .map_err(|why| refusal(Error::new(ErrorKind::WrongKey, why)))?;
        Ok(ServerCertVerified::assertion())
    }

    signature_methods!();
}
