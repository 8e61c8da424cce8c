//! AES-256-GCM for the numbered parts of one message. A part's number is its nonce.

use super::Failed;
use super::backend::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

pub(crate) const TAG_LEN: usize = 16;

#[cfg(feature = "aws-lc-rs")]
type Key = LessSafeKey;
/// ring's key holds its tables inline, and a key is moved many times, so it is boxed.
#[cfg(not(feature = "aws-lc-rs"))]
type Key = Box<LessSafeKey>;

/// The key of one message. The caller must never seal two parts with the same number.
pub(crate) struct AeadKey(Key);

impl AeadKey {
    pub(crate) fn new(key: &[u8; 32]) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, key).expect("a key of the right size");
        Self(Key::from(LessSafeKey::new(key)))
    }

    /// Seals `buffer[start..]` in place, and appends the tag.
    pub(crate) fn seal(&self, number: u32, aad: &[u8], buffer: &mut Vec<u8>, start: usize) {
        let tag =
            self.0
                .seal_in_place_separate_tag(nonce(number), Aad::from(aad), &mut buffer[start..]);
        buffer.extend_from_slice(tag.expect("a part is within GCM's limit").as_ref());
    }

    /// Opens `buffer[start..]` in place, and takes off the tag.
    pub(crate) fn open(
        &self,
        number: u32,
        aad: &[u8],
        buffer: &mut Vec<u8>,
        start: usize,
    ) -> Result<(), Failed> {
        let sealed = buffer.get_mut(start..).ok_or(Failed)?;
        let len = self
            .0
            .open_in_place(nonce(number), Aad::from(aad), sealed)
            .map_err(|_| Failed)?
            .len();
        buffer.truncate(start + len);
        Ok(())
    }

    /// Seals `plaintext`, and appends it and its tag to `output`.
    ///
    /// ring can only work in place, so with ring the plaintext is copied first.
    pub(crate) fn seal_to(&self, number: u32, aad: &[u8], plaintext: &[u8], output: &mut Vec<u8>) {
        #[cfg(feature = "aws-lc-rs")]
        self.0
            .seal_out_of_place_append(nonce(number), Aad::from(aad), plaintext, &[], output)
            .expect("a part is within GCM's limit");
        #[cfg(not(feature = "aws-lc-rs"))]
        {
            let start = output.len();
            output.extend_from_slice(plaintext);
            self.seal(number, aad, output, start);
        }
    }

    /// Opens `sealed`, which ends with its tag, into a new buffer.
    pub(crate) fn open_from(
        &self,
        number: u32,
        aad: &[u8],
        sealed: &[u8],
    ) -> Result<Vec<u8>, Failed> {
        #[cfg(feature = "aws-lc-rs")]
        {
            let (ciphertext, tag) = sealed.split_last_chunk::<TAG_LEN>().ok_or(Failed)?;
            // Copying the ciphertext to open it in place would cost a large body 4% of its speed.
            // The buffer is overwritten, and is not filled with zeros since glibc takes a slower
            // path for zeroed memory.
            let mut output = vec![0xff; ciphertext.len()];
            self.0
                .open_separate_gather(nonce(number), Aad::from(aad), ciphertext, tag, &mut output)
                .map_err(|_| Failed)?;
            Ok(output)
        }
        #[cfg(not(feature = "aws-lc-rs"))]
        {
            let mut output = sealed.to_vec();
            self.open(number, aad, &mut output, 0)?;
            Ok(output)
        }
    }
}

fn nonce(number: u32) -> Nonce {
    let mut nonce = [0; 12];
    nonce[8..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_part_and_a_long_one_open_only_as_they_were_sealed() {
        let key = AeadKey::new(&[7; 32]);
        for len in [0, 1, 4 << 10, (4 << 10) + 1, 16 << 10] {
            let plaintext = vec![b'x'; len];
            let mut sealed = Vec::new();
            key.seal_to(1, b"aad", &plaintext, &mut sealed);
            assert_eq!(key.open_from(1, b"aad", &sealed), Ok(plaintext));
            assert_eq!(key.open_from(2, b"aad", &sealed), Err(Failed));
            assert_eq!(key.open_from(1, b"other", &sealed), Err(Failed));
            for at in [0, sealed.len() - 1] {
                let mut changed = sealed.clone();
                changed[at] ^= 1;
                assert_eq!(
                    key.open_from(1, b"aad", &changed),
                    Err(Failed),
                    "{len} {at}"
                );
            }
        }
    }
}
