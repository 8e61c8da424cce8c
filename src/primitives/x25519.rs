//! X25519 with a key that is used once.

use zeroize::Zeroizing;

use super::Failed;
use super::backend::agreement::{self, UnparsedPublicKey, X25519};

#[cfg(feature = "aws-lc-rs")]
type Inner = agreement::PrivateKey;
#[cfg(not(feature = "aws-lc-rs"))]
type Inner = agreement::EphemeralPrivateKey;

/// A private key. Agreeing consumes it, so it cannot be used twice.
pub(crate) struct Secret(Inner);

impl Secret {
    pub(crate) fn generate() -> Self {
        #[cfg(feature = "aws-lc-rs")]
        let key = Inner::generate(&X25519);
        #[cfg(not(feature = "aws-lc-rs"))]
        let key = Inner::generate(&X25519, &super::backend::rand::SystemRandom::new());
        Self(key.expect("the system's random number generator failed"))
    }

    #[cfg(test)]
    #[allow(deprecated, reason = "ring has no other way to a known key")]
    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        #[cfg(feature = "aws-lc-rs")]
        let key = Inner::from_private_key(&X25519, bytes);
        #[cfg(not(feature = "aws-lc-rs"))]
        let key = Inner::generate(&X25519, &ring::test::rand::FixedSliceRandom { bytes });
        Self(key.unwrap())
    }

    pub(crate) fn public(&self) -> Vec<u8> {
        self.0
            .compute_public_key()
            .expect("every X25519 secret has a public key")
            .as_ref()
            .to_vec()
    }

    /// The secret that is shared with the holder of the public key `theirs`.
    ///
    /// Both backends refuse a result of all zeros, which a point of low order would give.
    pub(crate) fn agree(self, theirs: &[u8]) -> Result<Zeroizing<Vec<u8>>, Failed> {
        let theirs = UnparsedPublicKey::new(&X25519, theirs);
        let keep = |secret: &[u8]| Zeroizing::new(secret.to_vec());
        #[cfg(feature = "aws-lc-rs")]
        return agreement::agree(&self.0, theirs, Failed, |secret| Ok(keep(secret)));
        #[cfg(not(feature = "aws-lc-rs"))]
        return agreement::agree_ephemeral(self.0, &theirs, keep).map_err(|_| Failed);
    }
}
