//! The bare primitives of sealed HTTPsec, from the same provider.

use std::hint::black_box;
use std::sync::LazyLock;

#[cfg(feature = "aws-lc-rs")]
use aws_lc_rs as backend;
use backend::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use backend::hmac;
use backend::rand::{SecureRandom, SystemRandom};
#[cfg(not(feature = "aws-lc-rs"))]
use ring as backend;

use super::race::{Contender, repeating};

const TAG: usize = 16;

fn key(bytes: &[u8]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, bytes).unwrap())
}

/// In place. `buffer` ends in room for the tag.
fn seal_and_open(sealer: &LessSafeKey, opener: &LessSafeKey, buffer: &mut [u8]) {
    let nonce = || Nonce::assume_unique_for_key([0; 12]);
    let (text, room) = buffer.split_at_mut(buffer.len() - TAG);
    room.copy_from_slice(sealer.seal_in_place_separate_tag(nonce(), Aad::empty(), text).unwrap().as_ref());
    black_box(opener.open_in_place(nonce(), Aad::empty(), black_box(buffer)).unwrap());
}

/// Prepared beforehand, which is the least that an exchange could do.
static SECRET: LazyLock<hmac::Key> = LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, &[7; 32]));

/// What both ends do for one message.
pub(crate) struct Message {
    head: [u8; 256 + TAG],
    record: [u8; 1024 + TAG],
}

impl Message {
    pub(crate) fn new() -> Self {
        Self { head: [0; _], record: [0; _] }
    }

    pub(crate) fn request(&mut self) {
        self.carry(&mut [0; 39]);
    }

    pub(crate) fn response(&mut self) {
        self.carry(&mut [0; 52]);
    }

    fn carry(&mut self, prefix: &mut [u8]) {
        SystemRandom::new().fill(&mut prefix[..12]).unwrap();
        let [sealer, opener] = [(); 2].map(|()| key(hmac::sign(&SECRET, black_box(prefix)).as_ref()));
        seal_and_open(&sealer, &opener, &mut self.head);
        seal_and_open(&sealer, &opener, &mut self.record);
    }
}

pub(crate) fn floor() -> Contender {
    let mut message = Message::new();
    repeating(move || {
        message.request();
        message.response();
    })
}

/// Seals and opens this many pieces of 16 KiB.
pub(crate) fn bulk(pieces: usize) -> impl FnMut() + Send {
    let (key, mut buffer) = (key(&[7; 32]), vec![0; pieces * ((16 << 10) + TAG)]);
    move || buffer.chunks_mut((16 << 10) + TAG).for_each(|piece| seal_and_open(&key, &key, piece))
}
