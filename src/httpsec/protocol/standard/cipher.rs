//! Ciphering a body with AES-256-CBC and PKCS #5 padding (section 6.8), a piece at a time.
//!
//! A sender passes each piece to [`Cipher::encipher`]. A receiver goes over the ciphertext twice.
//! While it checks the digest, a [`Tail`] keeps the last two blocks, which show the padding. Then
//! [`Cipher::decipher`] checks the padding, and returns a [`Decipher`] that cannot fail.

use bytes::Bytes;

use super::keys::Key;
use crate::httpsec::Error;
use crate::primitives::symmetric::{cbc_decrypt, cbc_encrypt};

/// The content coding that marks a ciphered body.
pub(crate) const CIPHER_CODING: &str = "x-httpsec/1.0-cipher";
/// The length of an AES block.
pub(crate) const BLOCK: usize = 16;

/// The key and the chaining state of one body.
pub(crate) struct Cipher {
    key: Key,
    /// What the next block is chained to: the last block of ciphertext, or at first the IV.
    iv: [u8; BLOCK],
    /// The end of the last piece, which was less than a block.
    carry: Vec<u8>,
    /// Whether any plaintext has been given. An empty body gets no padding.
    started: bool,
}

impl Cipher {
    /// The IV is the message's `count`, enciphered under `iv_key`.
    pub(super) fn new(key: &Key, iv_key: &Key, count: u128) -> Box<Self> {
        // One block of CBC from a zero IV is the bare block cipher.
        let mut iv = count.to_be_bytes();
        cbc_encrypt(iv_key, [0; BLOCK], &mut iv);
        Box::new(Self {
            key: key.clone(),
            iv,
            carry: Vec::new(),
            started: false,
        })
    }

    /// Enciphers the next piece, and pads the last. An empty body stays empty.
    pub(crate) fn encipher(&mut self, piece: &[u8], is_last: bool) -> Bytes {
        self.started |= !piece.is_empty();
        let padding_len = if is_last && self.started {
            BLOCK - (self.carry.len() + piece.len()) % BLOCK
        } else {
            0
        };
        // Each byte of the padding is the padding's length.
        let padding = &[padding_len as u8; BLOCK][..padding_len];

        let mut blocks = self.whole_blocks(piece, padding);
        cbc_encrypt(&self.key, self.iv, &mut blocks);
        self.chain_to(&blocks);
        blocks.into()
    }

    /// A [`Tail`] for a body of which nothing has arrived yet.
    pub(crate) fn tail(&self) -> Tail {
        let mut tail = [0; 2 * BLOCK];
        tail[BLOCK..].copy_from_slice(&self.iv);
        Tail(tail)
    }

    /// Checks the padding of `len` bytes of ciphertext, so that deciphering cannot fail after a
    /// part has been released.
    ///
    /// Call this only once the ciphertext's digest has passed. Otherwise it is a padding oracle.
    pub(crate) fn decipher(
        self: Box<Self>,
        len: u64,
        Tail(mut tail): Tail,
    ) -> Result<Decipher, Error> {
        let (previous, last) = tail.split_first_chunk_mut().expect("two blocks");
        cbc_decrypt(&self.key, *previous, last);

        let padding_byte = last[BLOCK - 1];
        let padding_len = usize::from(padding_byte);
        let is_padded = (1..=BLOCK).contains(&padding_len)
            && last.ends_with(&[padding_byte; BLOCK][..padding_len]);
        if len == 0 || !len.is_multiple_of(BLOCK as u64) || !is_padded {
            return Err(Error::malformed(
                "the ciphered body is not whole blocks with valid padding",
            ));
        }

        Ok(Decipher {
            cipher: self,
            remaining: len - padding_len as u64,
        })
    }

    /// Joins the carry, `piece` and `padding`. Returns their whole blocks, and carries the rest.
    fn whole_blocks(&mut self, piece: &[u8], padding: &[u8]) -> Vec<u8> {
        let mut blocks = [&self.carry, piece, padding].concat();
        self.carry = blocks.split_off(blocks.len() - blocks.len() % BLOCK);
        blocks
    }

    /// Chains the next block to the last one of `ciphertext`, if that has any.
    fn chain_to(&mut self, ciphertext: &[u8]) {
        if let Some(last) = ciphertext.last_chunk() {
            self.iv = *last;
        }
    }
}

/// The last two blocks of the ciphertext so far, with the IV counted as its first block.
///
/// In CBC, these are enough to decipher the last block and so to find the padding.
pub(crate) struct Tail([u8; 2 * BLOCK]);

impl Tail {
    /// Shifts the next piece of ciphertext in.
    pub(crate) fn update(&mut self, piece: &[u8]) {
        let len = piece.len().min(2 * BLOCK);
        self.0.copy_within(len.., 0);
        self.0[2 * BLOCK - len..].copy_from_slice(&piece[piece.len() - len..]);
    }
}

/// Deciphers a body whose digest and padding have passed.
pub(crate) struct Decipher {
    cipher: Box<Cipher>,
    /// The bytes of plaintext still to come. Whatever is deciphered beyond them is padding.
    remaining: u64,
}

impl Decipher {
    /// The bytes of plaintext still to come.
    pub(crate) fn remaining(&self) -> u64 {
        self.remaining
    }

    /// Deciphers the next piece. The result is empty if the piece does not complete a block.
    pub(crate) fn next(&mut self, piece: &[u8]) -> Bytes {
        let cipher = &mut self.cipher;
        let mut blocks = cipher.whole_blocks(piece, &[]);
        let iv = cipher.iv;
        cipher.chain_to(&blocks);
        cbc_decrypt(&cipher.key, iv, &mut blocks);

        blocks.truncate(self.remaining.try_into().unwrap_or(usize::MAX));
        self.remaining -= blocks.len() as u64;
        blocks.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cipher() -> Box<Cipher> {
        Cipher::new(&[1; 32].into(), &[2; 32].into(), 3)
    }

    fn open(ciphertext: &[u8], step: usize) -> Result<Vec<u8>, Error> {
        let mut tail = cipher().tail();
        ciphertext.chunks(step).for_each(|piece| tail.update(piece));
        let mut decipher = cipher().decipher(ciphertext.len() as u64, tail)?;
        Ok(ciphertext
            .chunks(step)
            .flat_map(|piece| decipher.next(piece))
            .collect())
    }

    #[test]
    fn pieces_of_any_size_give_the_same_result() {
        for len in 1..70 {
            let plain: Vec<u8> = (0..len).collect();
            let whole = cipher().encipher(&plain, true);
            for step in 1..40 {
                let mut cipher = cipher();
                let mut pieces: Vec<u8> = plain
                    .chunks(step)
                    .flat_map(|piece| cipher.encipher(piece, false))
                    .collect();
                pieces.extend(cipher.encipher(&[], true));
                assert_eq!(pieces, whole);
                assert_eq!(open(&whole, step).unwrap(), plain);
            }
        }
    }

    #[test]
    fn refuses_bad_padding_and_partial_blocks() {
        let assert_refused = |ciphertext: &[u8]| {
            let error = open(ciphertext, BLOCK).unwrap_err().to_string();
            assert!(
                error.contains("not whole blocks with valid padding"),
                "{error}"
            );
        };
        for last in [[0; 16], [17; 16], *b"fourteen bytes\x01\x02"] {
            assert_refused(&cipher().encipher(&last, false));
        }
        assert_refused(&[&[0][..], &cipher().encipher(&[0; 20], true)].concat());
    }
}
