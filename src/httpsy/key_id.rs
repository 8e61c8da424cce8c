use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;

use crate::ParseError;
use crate::pki::PublicKey;
use crate::primitives::hash::sha1;

/// The hash of a public key, which names a server: 32 base32 characters for SHA-1, or 52 for
/// SHA-256.
///
/// It prints in lower case, and parses in any. The two forms of one key are not equal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyId(Hash);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Hash {
    Sha1([u8; 20]),
    Sha256([u8; 32]),
}

impl KeyId {
    /// The form to prefer. Other implementations may know only [`sha1`](Self::sha1).
    pub fn sha256(key: &PublicKey) -> Self {
        Self(Hash::Sha256(*key.fingerprint().as_bytes()))
    }

    /// The specification's form.
    pub fn sha1(key: &PublicKey) -> Self {
        Self(Hash::Sha1(sha1(key.as_der())))
    }

    /// Whether this is the hash of `key`.
    pub fn matches(&self, key: &PublicKey) -> bool {
        *self == self.like(key)
    }

    /// The key-id of `key`, in the form that this one has.
    pub(super) fn like(&self, key: &PublicKey) -> Self {
        match self.0 {
            Hash::Sha1(_) => Self::sha1(key),
            Hash::Sha256(_) => Self::sha256(key),
        }
    }
}

impl FromStr for KeyId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bytes = BASE32_NOPAD
            .decode(text.to_ascii_uppercase().as_bytes())
            .unwrap_or_default();
        let hash = bytes[..]
            .try_into()
            .map(Hash::Sha1)
            .or_else(|_| bytes[..].try_into().map(Hash::Sha256));
        hash.map(Self).map_err(|_| {
            ParseError::new(
                "a key-id",
                text,
                "expected 32 or 52 base32 characters, as `httpsec inspect` prints",
            )
        })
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
