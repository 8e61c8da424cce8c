//! RSA as HTTPsec section 6.1 uses it: PSS with SHA-256, and OAEP with SHA-1.

use zeroize::Zeroizing;

use super::Failed;
use super::backend::rand::SystemRandom;
use super::backend::signature::{self, RsaKeyPair};
use super::gaps::OaepKey;
pub(crate) use super::gaps::{MAX_PRIVATE_BITS, RsaPublicKey, generate_rsa as generate};

/// An RSA private key. It is loaded twice, since signing and decrypting take different types.
pub(crate) struct RsaKey {
    signing: RsaKeyPair,
    decrypting: OaepKey,
    /// The length of the modulus in bytes, which is that of a signature.
    modulus_len: usize,
}

impl RsaKey {
    pub(crate) fn from_pkcs8(der: &[u8]) -> Result<Self, Failed> {
        let signing = RsaKeyPair::from_pkcs8(der).map_err(|_| Failed)?;
        let decrypting = OaepKey::from_pkcs8(der)?;
        Ok(Self {
            signing,
            modulus_len: decrypting.modulus_len(),
            decrypting,
        })
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Failed> {
        let mut output = vec![0; self.modulus_len];
        self.signing
            .sign(
                &signature::RSA_PSS_SHA256,
                &SystemRandom::new(),
                message,
                &mut output,
            )
            .map_err(|_| Failed)?;
        Ok(output)
    }

    pub(crate) fn decrypt(&self, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>, Failed> {
        self.decrypting.decrypt(ciphertext)
    }
}
