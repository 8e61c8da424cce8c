use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;

use crate::ParseError;
use crate::primitives::hash::sha1;

/// The SHA-1 of a binary value, written as 27 characters of base64 (section 2.1).
///
/// It parses `.` and a space as `+`, since the draft's alphabet has the first and an unescaped `+`
/// arrives as the second. It also parses one `=` at the end.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SearchKey([u8; 20]);

impl SearchKey {
    /// The key of a DER certificate, CRL or name, or of the octets of a key identifier.
    pub fn of(value: &[u8]) -> Self {
        Self(sha1(value))
    }

    /// EJBCA's reading of `sKIDHash`: the identifier itself, which is usually a SHA-1 already.
    pub(super) fn bare(key_id: &[u8]) -> Option<Self> {
        key_id.try_into().ok().map(Self)
    }

    /// The hash.
    pub fn as_bytes(&self) -> &[u8; 20] {
        &self.0
    }
}

impl FromStr for SearchKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut key = [0; 20];
        let digits = <[u8; 27]>::try_from(text.strip_suffix('=').unwrap_or(text).as_bytes()).ok();
        let digits = digits
            .map(|digits| digits.map(|digit| if b". ".contains(&digit) { b'+' } else { digit }));
        match digits.map(|digits| BASE64.decode_slice(digits, &mut key)) {
            Some(Ok(20)) => Ok(Self(key)),
            _ => Err(ParseError::new(
                "a search key",
                text,
                "expected a SHA-1 as 27 characters of base64",
            )),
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
