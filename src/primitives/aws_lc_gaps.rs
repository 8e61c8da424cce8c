//! RSA-OAEP, RSA key generation, AES-CBC and ML-KEM from aws-lc-rs.

use aws_lc_rs::cipher::{
    AES_256, DecryptingKey, DecryptionContext, EncryptingKey, EncryptionContext, UnboundCipherKey,
};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::kem::{DecapsulationKey, EncapsulationKey, ML_KEM_768};
use aws_lc_rs::rsa::{
    KeySize, OAEP_SHA1_MGF1SHA1, OaepPrivateDecryptingKey, OaepPublicEncryptingKey,
    PrivateDecryptingKey, PublicEncryptingKey,
};
use aws_lc_rs::signature::{ParsedPublicKey, RSA_PSS_2048_8192_SHA256};
pub(super) use rustls::crypto::aws_lc_rs::default_provider as tls_provider;
use zeroize::Zeroizing;

use super::Failed;

/// The largest RSA key that aws-lc-rs signs with.
pub(crate) const MAX_PRIVATE_BITS: usize = 8192;

/// A new 2048-bit key, as PKCS #8.
pub(crate) fn generate_rsa() -> Result<Zeroizing<Vec<u8>>, Failed> {
    let key = PrivateDecryptingKey::generate(KeySize::Rsa2048).map_err(|_| Failed)?;
    let pkcs8 = key.as_der().map_err(|_| Failed)?;
    Ok(Zeroizing::new(pkcs8.as_ref().to_vec()))
}

/// An RSA public key. It is worth keeping, since its first use costs as much as several later ones.
pub(crate) struct RsaPublicKey {
    encrypting: PublicEncryptingKey,
    verifying: ParsedPublicKey,
}

impl RsaPublicKey {
    pub(crate) fn from_spki(spki: &[u8]) -> Result<Self, Failed> {
        let verifying =
            ParsedPublicKey::new(&RSA_PSS_2048_8192_SHA256, spki).map_err(|_| Failed)?;
        let encrypting = PublicEncryptingKey::from_der(spki).map_err(|_| Failed)?;
        Ok(Self {
            encrypting,
            verifying,
        })
    }

    /// Encrypts with OAEP and SHA-1.
    pub(crate) fn encrypt(&self, plaintext: &[u8]) -> Result<Vec<u8>, Failed> {
        let key = OaepPublicEncryptingKey::new(self.encrypting.clone()).map_err(|_| Failed)?;
        let mut output = vec![0; key.ciphertext_size()];
        key.encrypt(&OAEP_SHA1_MGF1SHA1, plaintext, &mut output, None)
            .map_err(|_| Failed)?;
        Ok(output)
    }

    /// Verifies a signature with PSS and SHA-256.
    pub(crate) fn verify(&self, message: &[u8], signature: &[u8]) -> Result<(), Failed> {
        self.verifying
            .verify_sig(message, signature)
            .map_err(|_| Failed)
    }
}

/// An RSA private key that decrypts OAEP with SHA-1.
pub(super) struct OaepKey(OaepPrivateDecryptingKey);

impl OaepKey {
    pub(super) fn from_pkcs8(der: &[u8]) -> Result<Self, Failed> {
        let key = PrivateDecryptingKey::from_pkcs8(der).map_err(|_| Failed)?;
        OaepPrivateDecryptingKey::new(key)
            .map(Self)
            .map_err(|_| Failed)
    }

    pub(super) fn modulus_len(&self) -> usize {
        self.0.key_size_bytes()
    }

    pub(super) fn decrypt(&self, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>, Failed> {
        let mut output = Zeroizing::new(vec![0; self.0.min_output_size()]);
        let len = self
            .0
            .decrypt(&OAEP_SHA1_MGF1SHA1, ciphertext, &mut output, None)
            .map_err(|_| Failed)?
            .len();
        output.truncate(len);
        Ok(output)
    }
}

/// AES-256-CBC over whole blocks, in place.
pub(crate) fn cbc_encrypt(key: &[u8; 32], iv: [u8; 16], blocks: &mut [u8]) {
    UnboundCipherKey::new(&AES_256, key)
        .and_then(EncryptingKey::cbc)
        .and_then(|key| key.less_safe_encrypt(blocks, EncryptionContext::Iv128(iv.into())))
        .expect("a key of the right size, and whole blocks");
}

/// The inverse of [`cbc_encrypt`].
pub(crate) fn cbc_decrypt(key: &[u8; 32], iv: [u8; 16], blocks: &mut [u8]) {
    UnboundCipherKey::new(&AES_256, key)
        .and_then(DecryptingKey::cbc)
        .and_then(|key| key.decrypt(blocks, DecryptionContext::Iv128(iv.into())))
        .expect("a key of the right size, and whole blocks");
}

/// An ML-KEM-768 decapsulation key.
pub(super) struct KemKey(DecapsulationKey);

impl KemKey {
    pub(super) fn generate() -> Self {
        let key = DecapsulationKey::generate(&ML_KEM_768);
        Self(key.expect("the system's random number generator failed"))
    }

    /// The encoded encapsulation key.
    pub(super) fn public(&self) -> Vec<u8> {
        let key = self.0.encapsulation_key().and_then(|key| key.key_bytes());
        key.expect("a generated key has its public half")
            .as_ref()
            .to_vec()
    }

    pub(super) fn decapsulate(&self, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>, Failed> {
        let secret = self.0.decapsulate(ciphertext.into()).map_err(|_| Failed)?;
        Ok(Zeroizing::new(secret.as_ref().to_vec()))
    }
}

/// Makes a secret for the holder of the ML-KEM-768 `key`. Returns its ciphertext, and the secret.
pub(super) fn encapsulate(key: &[u8]) -> Result<(Vec<u8>, Zeroizing<Vec<u8>>), Failed> {
    let key = EncapsulationKey::new(&ML_KEM_768, key).map_err(|_| Failed)?;
    let (ciphertext, secret) = key.encapsulate().map_err(|_| Failed)?;
    Ok((
        ciphertext.as_ref().to_vec(),
        Zeroizing::new(secret.as_ref().to_vec()),
    ))
}
