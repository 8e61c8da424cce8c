//! HMAC-SHA-256 under a key that is prepared once.
//!
//! aws-lc's prepared key has over a kilobyte, which is more than a token may take, and is copied
//! for each message.

use hmac::KeyInit;
use hmac::block_api::HmacCore;
use hmac::digest::block_api::{Buffer, FixedOutputCore, UpdateCore};
use sha2::Sha256;

/// The two hash states, without a buffer. It is wiped when it is dropped.
#[derive(Clone)]
pub(crate) struct MacKey(HmacCore<Sha256>);

impl MacKey {
    pub(crate) fn new(key: &[u8; 32]) -> Self {
        Self(HmacCore::new_from_slice(key).expect("HMAC takes a key of any length"))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 32] {
        // `Hmac` would move and wipe its state and its result several times over.
        let (mut core, mut buffer, mut mac) = (
            self.0.clone(),
            Buffer::<HmacCore<Sha256>>::default(),
            [0; 32],
        );
        buffer.digest_blocks(message, |blocks| core.update_blocks(blocks));
        core.finalize_fixed_core(&mut buffer, (&mut mac).into());
        mac
    }
}
