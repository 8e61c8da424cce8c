//! Body ciphering (section 6.8), a piece at a time.

use bytes::Bytes;

use super::keys::Key;
use crate::httpsec::Error;
use crate::primitives::symmetric::{cbc_decrypt, cbc_encrypt};

pub(crate) const CIPHER_CODING: &str = "x-httpsec/1.0-cipher";
pub(crate) const BLOCK: usize = 16;

/// The key and the chaining state of one message.
pub(crate) struct Cipher {
    key: Key,
    iv: [u8; BLOCK],
    /// Less than a block, left from the last piece.
    carry: Vec<u8>,
    started: bool,
}

impl Cipher {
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
        let padding = if is_last && self.started {
            BLOCK - (self.carry.len() + piece.len()) % BLOCK
        } else {
            0
        };
        let mut blocks = self.whole_blocks(piece, &[padding as u8; BLOCK][..padding]);
        cbc_encrypt(&self.key, self.iv, &mut blocks);
        self.iv = *blocks.last_chunk().unwrap_or(&self.iv);
        blocks.into()
    }

    /// Starts watching ciphertext for its last blocks.
    pub(crate) fn tail(&self) -> Tail {
        let mut tail = [0; 2 * BLOCK];
        tail[BLOCK..].copy_from_slice(&self.iv);
        Tail(tail)
    }

    /// Checks the padding first, so that deciphering cannot fail after a part is released.
    ///
    /// Only for ciphertext whose digest has passed: otherwise this would be a padding oracle.
    pub(crate) fn decipher(
        self: Box<Self>,
        len: u64,
        Tail(mut tail): Tail,
    ) -> Result<Decipher, Error> {
        let (previous, last) = tail.split_first_chunk_mut().expect("two blocks");
        cbc_decrypt(&self.key, *previous, last);
        let padding = last[BLOCK - 1];
        let is_padded = (1..=BLOCK).contains(&padding.into())
            && last.ends_with(&[padding; BLOCK][..padding.into()]);
        if len == 0 || !len.is_multiple_of(BLOCK as u64) || !is_padded {
            return Err(Error::malformed(
                "the ciphered body is not whole blocks with valid padding",
            ));
        }
        Ok(Decipher {
            cipher: self,
            remaining: len - u64::from(padding),
        })
    }

    fn whole_blocks(&mut self, piece: &[u8], padding: &[u8]) -> Vec<u8> {
        let mut blocks = [&self.carry, piece, padding].concat();
        self.carry = blocks.split_off(blocks.len() - blocks.len() % BLOCK);
        blocks
    }
}

/// The last two blocks seen, counting the IV as the first.
pub(crate) struct Tail([u8; 2 * BLOCK]);

impl Tail {
    pub(crate) fn update(&mut self, piece: &[u8]) {
        let len = piece.len().min(2 * BLOCK);
        self.0.copy_within(len.., 0);
        self.0[2 * BLOCK - len..].copy_from_slice(&piece[piece.len() - len..]);
    }
}

pub(crate) struct Decipher {
    cipher: Box<Cipher>,
    remaining: u64,
}

impl Decipher {
    /// The bytes of plaintext still to come.
    pub(crate) fn remaining(&self) -> u64 {
        self.remaining
    }

    pub(crate) fn next(&mut self, piece: &[u8]) -> Bytes {
        let cipher = &mut self.cipher;
        let mut blocks = cipher.whole_blocks(piece, &[]);
        let iv = cipher.iv;
        cipher.iv = *blocks.last_chunk().unwrap_or(&iv);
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
        for last in [[0; 16], [17; 16], *b"fourteen bytes\x01\x02"] {
            assert!(open(&cipher().encipher(&last, false), 16).is_err());
        }
        assert!(open(&[&[0][..], &cipher().encipher(&[0; 20], true)].concat(), 16).is_err());
    }
}
