//! Whether a server is the one that a key-id names.

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

use crate::httpsy::{Error, ErrorKind, KeyId};
use crate::pki::handshake::{presented_chain, refusal, signature_methods};
use crate::pki::{Certificate, Crl, Purpose, Roots};

#[derive(Debug)]
pub(super) struct KeyIdVerifier {
    pub(super) key_id: KeyId,
    pub(super) crls: Vec<Crl>,
}

impl KeyIdVerifier {
    fn check(
        &self,
        leaf: &Certificate,
        others: &[Certificate],
        now: UnixTime,
    ) -> Result<(), String> {
        if self.key_id.matches(leaf.public_key()) {
            return Ok(());
        }
        // Anyone can send the issuer's certificate along, so only a path to it counts.
        let check_path = |issuer: &Certificate| {
            if !issuer.may_issue() {
                return Err(
                    "the key-id is that of a leaf, which cannot vouch for another".to_owned(),
                );
            }
            let path = Roots::new([issuer.clone()])
                .and_then(|roots| roots.crls(self.crls.iter().cloned()))
                .and_then(|roots| roots.validate(leaf, others, Purpose::Server, now));
            path.map(drop)
                .map_err(|error| format!("it has no valid path to the key-id: {error}"))
        };
        let issuer = others
            .iter()
            .find(|other| self.key_id.matches(other.public_key()));
        issuer.map_or_else(
            || {
                Err(format!(
                    "it presented key-id {}, expected {}",
                    self.key_id.like(leaf.public_key()),
                    self.key_id
                ))
            },
            check_path,
        )
    }
}

impl ServerCertVerifier for KeyIdVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let chain = presented_chain(leaf, others)?;
        self.check(&chain[0], &chain[1..], now)
            .map_err(|why| refusal(Error::new(ErrorKind::WrongKey, why)))?;
        Ok(ServerCertVerified::assertion())
    }

    signature_methods!();
}
