//! The keys of an arrangement (sections 6.6 and 6.7).

use zeroize::Zeroizing;

use super::Dialect;
use crate::primitives::hash::{Sha256, sha256};
use crate::primitives::mac::MacKey;

pub(super) type Key = Zeroizing<[u8; 32]>;

/// It has no `Debug`, so that nothing which holds it can derive one.
#[derive(Clone)]
pub(crate) struct Keys {
    pub(crate) dialect: Dialect,
    pub(super) request_mac: Key,
    pub(super) response_mac: Key,
    pub(super) request_cipher: Key,
    pub(super) response_cipher: Key,
    pub(super) request_mac_prepared: MacKey,
    pub(super) response_mac_prepared: MacKey,
}

impl Keys {
    pub(crate) const LEN: usize = 128;

    pub(super) fn derive(dialect: Dialect, shared_secret: &Key) -> Self {
        let key = |label: &str| double_hash(&[&**shared_secret, label.as_bytes()]);
        Self::new(
            dialect,
            [
                "request MAC key",
                "response MAC key",
                "request cipher key",
                "response cipher key",
            ]
            .map(key),
        )
    }

    pub(crate) fn write_to(&self, output: &mut Vec<u8>) {
        for key in [
            &self.request_mac,
            &self.response_mac,
            &self.request_cipher,
            &self.response_cipher,
        ] {
            output.extend_from_slice(&**key);
        }
    }

    pub(crate) fn from_bytes(dialect: Dialect, bytes: &[u8; Self::LEN]) -> Self {
        Self::new(
            dialect,
            std::array::from_fn(|index| Zeroizing::new(bytes.as_chunks().0[index])),
        )
    }

    fn new(
        dialect: Dialect,
        [request_mac, response_mac, request_cipher, response_cipher]: [Key; 4],
    ) -> Self {
        let (request_mac_prepared, response_mac_prepared) =
            (MacKey::new(&request_mac), MacKey::new(&response_mac));
        Self {
            dialect,
            request_mac,
            response_mac,
            request_cipher,
            response_cipher,
            request_mac_prepared,
            response_mac_prepared,
        }
    }
}

pub(super) fn shared_secret(dh_secret: &[u8], auth_secret: &[u8], transcript: &[u8]) -> Key {
    double_hash(&[dh_secret, auth_secret, transcript])
}

fn double_hash(parts: &[&[u8]]) -> Key {
    let mut inner = Sha256::new();
    parts.iter().for_each(|part| inner.update(part));
    Zeroizing::new(sha256(&*Zeroizing::new(inner.finish())))
}
