//! RSA as HTTPsec section 6.1 uses it: PSS with SHA-256, and OAEP with SHA-1.

use zeroize::Zeroizing;

use super::Failed;
use super::backend::rand::SystemRandom;
use super::backend::signature::{self, RsaKeyPair, UnparsedPublicKey};
use super::gaps::OaepKey;
pub(crate) use super::gaps::{MAX_PRIVATE_BITS, generate_rsa as generate, oaep_encrypt as encrypt};

pub(crate) struct RsaKey {
    signing: RsaKeyPair,
    decrypting: OaepKey,
    modulus_len: usize,
}

impl RsaKey {
    pub(crate) fn from_pkcs8(der: &[u8]) -> Result<Self, Failed> {
        let signing = RsaKeyPair::from_pkcs8(der).map_err(|_| Failed)?;
        let decrypting = OaepKey::from_pkcs8(der)?;
        Ok(Self { signing, modulus_len: decrypting.modulus_len(), decrypting })
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Failed> {
        let mut output = vec![0; self.modulus_len];
        self.signing
            .sign(&signature::RSA_PSS_SHA256, &SystemRandom::new(), message, &mut output)
            .map_err(|_| Failed)?;
        Ok(output)
    }

    pub(crate) fn decrypt(&self, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>, Failed> {
        self.decrypting.decrypt(ciphertext)
    }
}

/// `key` is a PKCS #1 `RSAPublicKey`.
pub(crate) fn verify(key: &[u8], message: &[u8], signed: &[u8]) -> Result<(), Failed> {
    UnparsedPublicKey::new(&signature::RSA_PSS_2048_8192_SHA256, key)
        .verify(message, signed)
        .map_err(|_| Failed)
}
