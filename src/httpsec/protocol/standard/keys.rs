//! The keys of an arrangement (sections 6.6 and 6.7).

use zeroize::Zeroizing;

use super::Dialect;
use crate::primitives::hash::{Sha256, sha256};
use crate::primitives::mac::MacKey;

pub(super) type Key = Zeroizing<[u8; 32]>;

/// The four keys that a handshake leaves: for each direction, one for MACs and one for ciphering.
///
/// This type has no `Debug`, so that a type which holds it cannot derive `Debug` and print it.
#[derive(Clone)]
pub(crate) struct Keys {
    /// The dialect of the handshake, which every later message of the token must keep.
    pub(crate) dialect: Dialect,
    pub(super) request_mac: Key,
    pub(super) response_mac: Key,
    pub(super) request_cipher: Key,
    pub(super) response_cipher: Key,
    /// `request_mac` as an HMAC key, set up once for all messages.
    pub(super) request_mac_prepared: MacKey,
    /// `response_mac` as an HMAC key, set up once for all messages.
    pub(super) response_mac_prepared: MacKey,
}

impl Keys {
    /// The length of the stored form.
    pub(crate) const LEN: usize = 128;

    /// Derives each key from the [`shared_secret`] and a label (section 6.7).
    pub(super) fn derive(dialect: Dialect, shared_secret: &Key) -> Self {
        let labels = [
            "request MAC key",
            "response MAC key",
            "request cipher key",
            "response cipher key",
        ];
        let keys = labels.map(|label| double_hash(&[&**shared_secret, label.as_bytes()]));
        Self::new(dialect, keys)
    }

    /// Appends the stored form, which is the four keys without the dialect.
    pub(crate) fn write_to(&self, output: &mut Vec<u8>) {
        output.extend_from_slice(&*self.request_mac);
        output.extend_from_slice(&*self.response_mac);
        output.extend_from_slice(&*self.request_cipher);
        output.extend_from_slice(&*self.response_cipher);
    }

    /// Reads what [`write_to`](Self::write_to) wrote.
    pub(crate) fn from_bytes(dialect: Dialect, bytes: &[u8; Self::LEN]) -> Self {
        let (quarters, _) = bytes.as_chunks();
        let keys = std::array::from_fn(|index| Zeroizing::new(quarters[index]));
        Self::new(dialect, keys)
    }

    fn new(dialect: Dialect, keys: [Key; 4]) -> Self {
        let [request_mac, response_mac, request_cipher, response_cipher] = keys;
        Self {
            dialect,
            request_mac_prepared: MacKey::new(&request_mac),
            response_mac_prepared: MacKey::new(&response_mac),
            request_mac,
            response_mac,
            request_cipher,
            response_cipher,
        }
    }
}

/// The secret that all the keys are derived from (section 6.6).
pub(super) fn shared_secret(dh_secret: &[u8], auth_secret: &[u8], transcript: &[u8]) -> Key {
    double_hash(&[dh_secret, auth_secret, transcript])
}

/// The specification's `H(H(..))`, over the concatenation of `parts`.
fn double_hash(parts: &[&[u8]]) -> Key {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update(part);
    }
    let inner = Zeroizing::new(hash.finish());
    Zeroizing::new(sha256(&*inner))
}
