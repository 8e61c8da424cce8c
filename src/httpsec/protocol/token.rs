use std::fmt;
use std::hash::{Hash, Hasher};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;

/// The random name of an arrangement. It travels in the clear, and is no secret.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Token([u8; 16]);

impl Token {
    /// A new token.
    pub fn generate() -> Self {
        Self(crate::primitives::random())
    }

    /// The token that [`as_bytes`](Self::as_bytes) gave these bytes for.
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

    pub(crate) fn as_number(self) -> u128 {
        u128::from_ne_bytes(self.0)
    }

    pub(crate) fn encode(self) -> String {
        BASE64.encode(self.0)
    }

    pub(crate) fn decode(text: &str) -> Option<Self> {
        let mut bytes = [0; 16];
        (BASE64.decode_slice(text, &mut bytes) == Ok(16)).then_some(Self(bytes))
    }
}

impl Hash for Token {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.as_number() as u64);
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Token({})", self.encode())
    }
}
