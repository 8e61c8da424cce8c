//! The signatures of a handshake. The key decides the algorithm, so there is nothing to negotiate.

use pkcs8::SubjectPublicKeyInfoRef;
use rustls::SignatureScheme;

use super::Transcript;
use crate::pki::{KeyKind, PrivateKey, PublicKey};
use crate::primitives::Failed;
use crate::primitives::signature::{self, Curve};

impl Transcript {
    /// What the responder signs.
    pub(crate) fn of_responder(&self) -> Vec<u8> {
        [b"httpsec sealed 1 responder".as_slice(), &self.0].concat()
    }

    /// What the requester signs, as its proof.
    pub(crate) fn of_requester(&self) -> Vec<u8> {
        [b"httpsec sealed 1 requester".as_slice(), &self.0].concat()
    }
}

pub(crate) fn sign(key: &PrivateKey, message: &[u8]) -> Result<Vec<u8>, Failed> {
    use SignatureScheme as S;
    // A key fits one of these at most.
    let schemes = [
        S::ED25519,
        S::ECDSA_NISTP256_SHA256,
        S::ECDSA_NISTP384_SHA384,
        S::RSA_PSS_SHA256,
    ];
    key.signer()
        .choose_scheme(&schemes)
        .ok_or(Failed)?
        .sign(message)
        .map_err(|_| Failed)
}

pub(crate) fn verify(key: &PublicKey, message: &[u8], signature: &[u8]) -> Result<(), Failed> {
    let curve = match key.kind() {
        KeyKind::Rsa(_) => return key.rsa()?.verify(message, signature),
        KeyKind::Ed25519 => Curve::Ed25519,
        KeyKind::Ecdsa(256) => Curve::P256,
        KeyKind::Ecdsa(384) => Curve::P384,
        _ => return Err(Failed),
    };
    let spki = SubjectPublicKeyInfoRef::try_from(key.as_der()).map_err(|_| Failed)?;
    signature::verify(
        curve,
        spki.subject_public_key.raw_bytes(),
        message,
        signature,
    )
}

/// Whether work with this key takes about as long as waking a thread for it.
pub(crate) fn is_quick(key: &PublicKey) -> bool {
    matches!(key.kind(), KeyKind::Ed25519 | KeyKind::Ecdsa(256))
}
