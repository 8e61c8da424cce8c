//! The bare primitives of sealed HTTPsec, from the same provider.

use std::hint::black_box;
use std::sync::LazyLock;

#[cfg(feature = "aws-lc-rs")]
use aws_lc_rs as backend;
use backend::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use backend::hmac;
#[cfg(not(feature = "aws-lc-rs"))]
use ring as backend;

use super::race::{Contender, repeating};

pub(crate) const TAG: usize = 16;

fn key(bytes: &[u8]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, bytes).unwrap())
}

/// In place. `buffer` ends in room for the tag.
fn seal_and_open(sealer: &LessSafeKey, opener: &LessSafeKey, buffer: &mut [u8]) {
    let nonce = || Nonce::assume_unique_for_key([0; 12]);
    let (text, room) = buffer.split_at_mut(buffer.len() - TAG);
    room.copy_from_slice(
        sealer
            .seal_in_place_separate_tag(nonce(), Aad::empty(), text)
            .unwrap()
            .as_ref(),
    );
    black_box(
        opener
            .open_in_place(nonce(), Aad::empty(), black_box(buffer))
            .unwrap(),
    );
}

/// Prepared beforehand, which is the least that an exchange could do.
static SECRET: LazyLock<hmac::Key> = LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, &[7; 32]));

/// What both ends do for one message. The head and the record end in room for a tag.
pub(crate) fn carry(prefix: &mut [u8], head: &mut [u8], record: &mut [u8]) {
    getrandom::fill(&mut prefix[..12]).unwrap();
    let [sealer, opener] = [(); 2].map(|()| key(hmac::sign(&SECRET, black_box(prefix)).as_ref()));
    seal_and_open(&sealer, &opener, head);
    seal_and_open(&sealer, &opener, record);
}

pub(crate) fn floor() -> Contender {
    let mut head = [0; 256 + TAG];
    let mut record = [0; 1024 + TAG];
    repeating(move || {
        carry(&mut [0; 39], &mut head, &mut record);
        carry(&mut [0; 52], &mut head, &mut record);
    })
}

/// Seals and opens this many pieces of 16 KiB.
pub(crate) fn bulk(pieces: usize) -> impl FnMut() + Send {
    let key = key(&[7; 32]);
    let mut buffer = vec![0; pieces * ((16 << 10) + TAG)];
    move || {
        buffer
            .chunks_mut((16 << 10) + TAG)
            .for_each(|piece| seal_and_open(&key, &key, piece))
    }
}
