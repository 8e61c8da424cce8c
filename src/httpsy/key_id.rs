//! The hash of a public key, by which an HTTPSY URL names its server.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;

use crate::ParseError;
use crate::pki::PublicKey;
use crate::primitives::hash::sha1;

/// The hash of a public key, which names a server: 32 base32 characters for SHA-1, or 52 for
/// SHA-256.
///
/// It prints in lower case, and parses in either case. The SHA-1 and SHA-256 key-ids of one key are
/// not equal to each other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyId(Hash);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Hash {
    Sha1([u8; 20]),
    Sha256([u8; 32]),
}

impl KeyId {
    /// The SHA-256 key-id of `key`. Prefer this form, though other implementations may know only
    /// [`sha1`](Self::sha1).
    pub fn sha256(key: &PublicKey) -> Self {
        Self(Hash::Sha256(*key.fingerprint().as_bytes()))
    }

    /// The SHA-1 key-id of `key`, which is the form that the specification defines.
    pub fn sha1(key: &PublicKey) -> Self {
        Self(Hash::Sha1(sha1(key.as_der())))
    }

    /// Whether this is the hash of `key`.
    pub fn matches(&self, key: &PublicKey) -> bool {
        *self == self.in_same_form(key)
    }

    /// The key-id of `key`, made with the same hash function as this key-id.
    pub(super) fn in_same_form(&self, key: &PublicKey) -> Self {
        match self.0 {
            Hash::Sha1(_) => Self::sha1(key),
            Hash::Sha256(_) => Self::sha256(key),
        }
    }
}

impl FromStr for KeyId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = || {
            ParseError::new(
                "a key-id",
                text,
                "expected 32 or 52 base32 characters, as `httpsec inspect` prints",
            )
        };
        let bytes = BASE32_NOPAD
            .decode(text.to_ascii_uppercase().as_bytes())
            .map_err(|_| invalid())?;

        // Only the length says which hash function was used.
        if let Ok(hash) = bytes[..].try_into() {
            Ok(Self(Hash::Sha1(hash)))
        } else if let Ok(hash) = bytes[..].try_into() {
            Ok(Self(Hash::Sha256(hash)))
        } else {
            Err(invalid())
        }
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes: &[u8] = match &self.0 {
            Hash::Sha1(bytes) => bytes,
            Hash::Sha256(bytes) => bytes,
        };
        f.pad(&BASE32_NOPAD.encode(bytes).to_ascii_lowercase())
    }
}

impl fmt::Debug for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyId({self})")
    }
}
