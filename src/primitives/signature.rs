//! Verifies Ed25519 and ECDSA signatures.

use super::Failed;
use super::backend::signature::{self, UnparsedPublicKey, VerificationAlgorithm};

#[derive(Clone, Copy)]
pub(crate) enum Curve {
    Ed25519,
    P256,
    P384,
}

/// Verifies `signature` with the public key `point`.
///
/// An ECDSA signature must be in DER, and made with the SHA-2 hash of the same size as the curve.
pub(crate) fn verify(
    curve: Curve,
    point: &[u8],
    message: &[u8],
    signature: &[u8],
) -> Result<(), Failed> {
    let algorithm: &'static dyn VerificationAlgorithm = match curve {
        Curve::Ed25519 => &signature::ED25519,
        Curve::P256 => &signature::ECDSA_P256_SHA256_ASN1,
        Curve::P384 => &signature::ECDSA_P384_SHA384_ASN1,
    };
    UnparsedPublicKey::new(algorithm, point)
        .verify(message, signature)
        .map_err(|_| Failed)
}
