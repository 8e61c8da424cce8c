//! Ciphers, key derivation and comparison of secrets.

use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::backend::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use super::backend::hkdf;
pub(crate) use super::gaps::{cbc_decrypt, cbc_encrypt};
use super::{Failed, random};

const SALT_LEN: usize = 32;

/// Compares in constant time.
pub(crate) fn equal(a: &[u8; 32], b: &[u8; 32]) -> bool {
    // `subtle` puts a barrier after each element, so two words take far less time than 32 bytes. That
    // saves about 2% of a small exchange in HTTPsec/1.0.
    as_words(a).ct_eq(&as_words(b)).into()
}

fn as_words(bytes: &[u8; 32]) -> [u128; 2] {
    let (halves, _) = bytes.as_chunks();
    [
        u128::from_ne_bytes(halves[0]),
        u128::from_ne_bytes(halves[1]),
    ]
}

/// Derives a key with HKDF-SHA-256, in which `label` is the info.
pub(crate) fn derive(secret: &[u8], salt: &[u8], label: &[u8]) -> Zeroizing<[u8; 32]> {
    let mut key = Zeroizing::new([0; 32]);
    hkdf::Salt::new(hkdf::HKDF_SHA256, salt)
        .extract(secret)
        .expand(&[label], hkdf::HKDF_SHA256)
        .and_then(|output| output.fill(&mut *key))
        .expect("one block is within HKDF's limit");
    key
}

/// Encrypts `plaintext` for storage, and binds it to `context`.
///
/// The result is a random salt, and then AES-256-GCM under a key that is derived from `secret` and
/// the salt. A key for each message avoids GCM's limit on the number of random nonces.
pub(crate) fn seal(secret: &[u8; 32], context: &[u8], plaintext: &[u8]) -> Vec<u8> {
    let salt = random::<SALT_LEN>();

    // The buffer is sized once, so that no reallocation leaves plaintext behind.
    let mut sealed = Vec::with_capacity(SALT_LEN + plaintext.len() + AES_256_GCM.tag_len());
    sealed.extend_from_slice(&salt);
    sealed.extend_from_slice(plaintext);

    let (key, nonce) = message_key(secret, &salt);
    let tag = key.seal_in_place_separate_tag(nonce, Aad::from(context), &mut sealed[SALT_LEN..]);
    sealed.extend_from_slice(tag.expect("a record is within GCM's limit").as_ref());
    sealed
}

/// The inverse of [`seal`].
pub(crate) fn open(
    secret: &[u8; 32],
    context: &[u8],
    sealed: &[u8],
) -> Result<Zeroizing<Vec<u8>>, Failed> {
    let (salt, ciphertext) = sealed.split_at_checked(SALT_LEN).ok_or(Failed)?;
    let mut plaintext = Zeroizing::new(ciphertext.to_vec());
    let (key, nonce) = message_key(secret, salt);
    let len = key
        .open_in_place(nonce, Aad::from(context), &mut plaintext)
        .map_err(|_| Failed)?
        .len();
    plaintext.truncate(len);
    Ok(plaintext)
}

/// The key and nonce for one message. The nonce can be fixed, since the key is used once.
fn message_key(secret: &[u8; 32], salt: &[u8]) -> (LessSafeKey, Nonce) {
    let key_bytes = derive(secret, salt, b"record");
    let key = UnboundKey::new(&AES_256_GCM, &*key_bytes).expect("a key of the right size");
    (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
}
