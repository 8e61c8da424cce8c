//! The signatures of a handshake. The key decides the algorithm, so there is nothing to negotiate.
//!
//! Both ends sign the same transcript, each behind a label of its own, so that a signature made in
//! one role cannot be used in the other.

use pkcs8::SubjectPublicKeyInfoRef;
use rustls::SignatureScheme;

use super::Transcript;
use crate::pki::{KeyKind, PrivateKey, PublicKey};
use crate::primitives::Failed;
use crate::primitives::signature::{self, Curve};

impl Transcript {
    /// What the responder signs.
    pub(crate) fn signed_by_responder(&self) -> Vec<u8> {
        [b"httpsec sealed 1 responder".as_slice(), &self.0].concat()
    }

    /// What the requester signs, as its proof.
    pub(crate) fn signed_by_requester(&self) -> Vec<u8> {
        [b"httpsec sealed 1 requester".as_slice(), &self.0].concat()
    }
}

/// Signs `message` with the one algorithm that the protocol has for this kind of key.
pub(crate) fn sign(key: &PrivateKey, message: &[u8]) -> Result<Vec<u8>, Failed> {
    // A key fits one of these at most.
    let schemes = [
        SignatureScheme::ED25519,
        SignatureScheme::ECDSA_NISTP256_SHA256,
        SignatureScheme::ECDSA_NISTP384_SHA384,
        SignatureScheme::RSA_PSS_SHA256,
    ];
    let signer = key.signer().choose_scheme(&schemes).ok_or(Failed)?;
    signer.sign(message).map_err(|_| Failed)
}

/// Verifies a signature that [`sign`] would make. A key of any other kind fails.
pub(crate) fn verify(key: &PublicKey, message: &[u8], signature: &[u8]) -> Result<(), Failed> {
    let curve = match key.kind() {
        KeyKind::Rsa(_) => return key.rsa()?.verify(message, signature),
        KeyKind::Ed25519 => Curve::Ed25519,
        KeyKind::Ecdsa(256) => Curve::P256,
        KeyKind::Ecdsa(384) => Curve::P384,
        _ => return Err(Failed),
    };
    let spki = SubjectPublicKeyInfoRef::try_from(key.as_der()).map_err(|_| Failed)?;
    let point = spki.subject_public_key.raw_bytes();
    signature::verify(curve, point, message, signature)
}

/// Whether signing or verifying with this key takes only about as long as waking a thread, so that
/// it is not worth moving to a worker.
pub(crate) fn is_quick(key: &PublicKey) -> bool {
    matches!(key.kind(), KeyKind::Ed25519 | KeyKind::Ecdsa(256))
}
