//! The short form in which a query gives a binary value.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;

use crate::ParseError;
use crate::primitives::hash::sha1;

/// The SHA-1 of a binary value, written as 27 characters of base64 (section 2.1).
///
/// When parsing, `.` and a space are read as `+`. The draft of RFC 4387 writes that digit as `.`,
/// and a `+` that was not escaped in a URL arrives as a space. One `=` at the end is allowed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SearchKey([u8; 20]);

impl SearchKey {
    /// The key of a DER certificate, CRL or name, or of the octets of a key identifier.
    pub fn of(value: &[u8]) -> Self {
        Self(sha1(value))
    }

    /// Takes a key identifier as the search key itself, which is how EJBCA reads `sKIDHash`. Most
    /// identifiers are a SHA-1 already. For one of another length, this returns `None`.
    pub(super) fn bare(key_id: &[u8]) -> Option<Self> {
        key_id.try_into().ok().map(Self)
    }

    /// The SHA-1 hash.
    pub fn as_bytes(&self) -> &[u8; 20] {
        &self.0
    }
}

impl FromStr for SearchKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = || {
            ParseError::new(
                "a search key",
                text,
                "expected a SHA-1 as 27 characters of base64",
            )
        };

        let unpadded = text.strip_suffix('=').unwrap_or(text);
        let mut digits: [u8; 27] = unpadded.as_bytes().try_into().map_err(|_| invalid())?;
        for digit in &mut digits {
            if matches!(digit, b'.' | b' ') {
                *digit = b'+';
            }
        }

        let mut hash = [0; 20];
        match BASE64.decode_slice(digits, &mut hash) {
            Ok(len) if len == hash.len() => Ok(Self(hash)),
            _ => Err(invalid()),
        }
    }
}

impl fmt::Display for SearchKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&BASE64.encode(self.0))
    }
}

impl fmt::Debug for SearchKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SearchKey({self})")
    }
}
