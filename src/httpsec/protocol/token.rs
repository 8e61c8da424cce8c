//! The name of an arrangement, in both protocols.

use std::fmt;
use std::hash::{Hash, Hasher};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;

/// The random name of an arrangement, which is the keys that a handshake leaves.
///
/// The responder chooses the token, and the requester sends it with each request so that the
/// responder can find the keys. It travels in the clear, and is not a secret.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Token([u8; 16]);

impl Token {
    /// Makes a new random token.
    pub fn generate() -> Self {
        Self(crate::primitives::random())
    }

    /// Reads what [`as_bytes`](Self::as_bytes) returned. Returns `None` for bytes of another
    /// length.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// The token's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn new(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The token as a sortable key. The number depends on the byte order, so it is never stored.
    pub(crate) fn as_number(self) -> u128 {
        u128::from_ne_bytes(self.0)
    }

    /// The token as headers carry it, in base64url.
    pub(crate) fn encode(self) -> String {
        BASE64.encode(self.0)
    }

    /// Reads what [`encode`](Self::encode) returned.
    pub(crate) fn decode(text: &str) -> Option<Self> {
        let mut bytes = [0; 16];
        let len = BASE64.decode_slice(text, &mut bytes).ok()?;
        (len == bytes.len()).then_some(Self(bytes))
    }
}

impl Hash for Token {
    fn hash<H: Hasher>(&self, state: &mut H) {
        // A token is random, so half of it spreads as well as the whole.
        state.write_u64(self.as_number() as u64);
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Token({})", self.encode())
    }
}
