//! RSA-OAEP, RSA key generation, AES-CBC and ML-KEM from RustCrypto, for builds on ring.

use aes::Aes256;
use aes::cipher::{Array, BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use ml_kem::{
    Decapsulate, DecapsulationKey, Encapsulate, EncapsulationKey, Generate, KeyExport, MlKem768,
};
use ring::signature::{RSA_PSS_2048_8192_SHA256, UnparsedPublicKey};
use rsa::pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePrivateKey};
use rsa::traits::PublicKeyParts;
use sha1::Sha1;
use zeroize::Zeroizing;

use super::Failed;

/// The largest RSA key that ring signs with.
pub(crate) const MAX_PRIVATE_BITS: usize = 4096;

#[allow(
    deprecated,
    reason = "rustls deprecates this provider for having no post-quantum key exchange"
)]
pub(super) fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// A new 2048-bit key, as PKCS #8.
pub(crate) fn generate_rsa() -> Result<Zeroizing<Vec<u8>>, Failed> {
    let key = rsa::PrivateKey::new(&mut getrandom::SysRng, 2048).map_err(|_| Failed)?;
    Ok(key.to_pkcs8_der().map_err(|_| Failed)?.to_bytes())
}

/// An RSA public key, in the forms that the two libraries take.
pub(crate) struct RsaPublicKey {
    encrypting: rsa::PublicKey,
    /// ring reads the bare key of PKCS #1.
    verifying: UnparsedPublicKey<Vec<u8>>,
}

impl RsaPublicKey {
    pub(crate) fn from_spki(spki: &[u8]) -> Result<Self, Failed> {
        let parsed = pkcs8::SubjectPublicKeyInfoRef::try_from(spki).map_err(|_| Failed)?;
        let pkcs1 = parsed.subject_public_key.raw_bytes().to_vec();
        Ok(Self {
            encrypting: rsa::PublicKey::from_public_key_der(spki).map_err(|_| Failed)?,
            verifying: UnparsedPublicKey::new(&RSA_PSS_2048_8192_SHA256, pkcs1),
        })
    }

    /// Encrypts with OAEP and SHA-1.
    pub(crate) fn encrypt(&self, plaintext: &[u8]) -> Result<Vec<u8>, Failed> {
        self.encrypting
            .oaep_encrypt::<Sha1>(plaintext)
            .map_err(|_| Failed)
    }

    /// Verifies a signature with PSS and SHA-256.
    pub(crate) fn verify(&self, message: &[u8], signature: &[u8]) -> Result<(), Failed> {
        self.verifying
            .verify(message, signature)
            .map_err(|_| Failed)
    }
}

/// An RSA private key that decrypts OAEP with SHA-1.
pub(super) struct OaepKey(rsa::PrivateKey);

impl OaepKey {
    pub(super) fn from_pkcs8(der: &[u8]) -> Result<Self, Failed> {
        rsa::PrivateKey::from_pkcs8_der(der)
            .map(Self)
            .map_err(|_| Failed)
    }

    pub(super) fn modulus_len(&self) -> usize {
        self.0.size()
    }

    pub(super) fn decrypt(&self, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>, Failed> {
        self.0
            .oaep_decrypt::<Sha1>(ciphertext)
            .map(Zeroizing::new)
            .map_err(|_| Failed)
    }
}

/// AES-256-CBC over whole blocks, in place.
pub(crate) fn cbc_encrypt(key: &[u8; 32], iv: [u8; 16], blocks: &mut [u8]) {
    let (blocks, _) = Array::slice_as_chunks_mut(blocks);
    cbc::Encryptor::<Aes256>::new(key.into(), &iv.into()).encrypt_blocks(blocks);
}

/// The inverse of [`cbc_encrypt`].
pub(crate) fn cbc_decrypt(key: &[u8; 32], iv: [u8; 16], blocks: &mut [u8]) {
    let (blocks, _) = Array::slice_as_chunks_mut(blocks);
    cbc::Decryptor::<Aes256>::new(key.into(), &iv.into()).decrypt_blocks(blocks);
}

/// An ML-KEM-768 decapsulation key.
pub(super) struct KemKey(Box<DecapsulationKey<MlKem768>>);

impl KemKey {
    pub(super) fn generate() -> Self {
        Self(Box::new(DecapsulationKey::generate()))
    }

    /// The encoded encapsulation key.
    pub(super) fn public(&self) -> Vec<u8> {
        self.0.encapsulation_key().to_bytes().to_vec()
    }

    pub(super) fn decapsulate(&self, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>, Failed> {
        let ciphertext = ciphertext.try_into().map_err(|_| Failed)?;
        let secret = Zeroizing::new(self.0.decapsulate(ciphertext));
        Ok(Zeroizing::new(secret.to_vec()))
    }
}

/// Makes a secret for the holder of the ML-KEM-768 `key`. Returns its ciphertext, and the secret.
pub(super) fn encapsulate(key: &[u8]) -> Result<(Vec<u8>, Zeroizing<Vec<u8>>), Failed> {
    let key = key.try_into().map_err(|_| Failed)?;
    let key = EncapsulationKey::<MlKem768>::new(key).map_err(|_| Failed)?;
    let (ciphertext, secret) = key.encapsulate();
    let secret = Zeroizing::new(secret);
    Ok((ciphertext.to_vec(), Zeroizing::new(secret.to_vec())))
}
