//! HMAC-SHA-256 under a key that is prepared once.
//!
//! This uses RustCrypto with either backend. aws-lc's prepared key takes over a kilobyte, which is
//! too much to keep for each token, and it is copied for each message.

use hmac::KeyInit;
use hmac::block_api::HmacCore;
use hmac::digest::block_api::{Buffer, FixedOutputCore, UpdateCore};
use sha2::Sha256;

/// A prepared key: HMAC's inner and outer hash states, without the block buffer that `Hmac` adds.
/// The states are wiped on drop.
#[derive(Clone)]
pub(crate) struct MacKey(HmacCore<Sha256>);

impl MacKey {
    pub(crate) fn new(key: &[u8; 32]) -> Self {
        Self(HmacCore::new_from_slice(key).expect("HMAC takes a key of any length"))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 32] {
        // These are the steps of `Hmac`, which would also move and wipe its state and its result
        // several times over.
        let mut core = self.0.clone();
        let mut buffer = Buffer::<HmacCore<Sha256>>::default();
        buffer.digest_blocks(message, |blocks| core.update_blocks(blocks));

        let mut mac = [0; 32];
        core.finalize_fixed_core(&mut buffer, (&mut mac).into());
        mac
    }
}
