//! The `name=value` pairs of a header (section 4).

use base64_simd::{AsOut, STANDARD as BASE64};

use crate::error::Escaped;
use crate::httpsec::{Error, PeerId};

/// The most unknown directives in a header. Each is compared with the others to find a repeat, so
/// this bounds that work.
pub(super) const MAX_UNKNOWN: usize = 32;

/// The directives that the specification defines.
#[derive(Clone, Copy)]
pub(super) enum Name {
    Count,
    Mac,
    Digest,
    Token,
    Url,
    Id,
    Dh,
    Certificate,
    Group,
    Nonce,
    Auth,
    Signature,
}

impl Name {
    pub(super) fn as_str(self) -> &'static str {
        NAMES[self as usize]
    }
}

/// The text of each [`Name`], in the same order.
const NAMES: [&str; 12] = [
    "count",
    "mac",
    "digest",
    "token",
    "url",
    "id",
    "dh",
    "certificate",
    "group",
    "nonce",
    "auth",
    "signature",
];

/// The directives of one header.
///
/// Values are kept exactly as they were received, since that text is what a transcript holds. Names
/// ignore case, and none may be repeated.
#[derive(Default)]
pub(super) struct Directives<'a> {
    /// The value of each [`Name`], in the order of [`NAMES`].
    known: [Option<&'a str>; NAMES.len()],
    /// The names of other directives. They are ignored, and kept only to find a repeat.
    unknown: Vec<&'a str>,
}

impl<'a> Directives<'a> {
    pub(super) fn optional(&self, name: Name) -> Option<&'a str> {
        self.known[name as usize]
    }

    /// The value of a directive that must be there. An empty value counts as missing.
    pub(super) fn required(&self, name: Name) -> Result<&'a str, Error> {
        match self.optional(name) {
            None | Some("") => Err(invalid(name, "is missing")),
            Some(value) => Ok(value),
        }
    }

    pub(super) fn id(&self) -> Result<PeerId, Error> {
        self.required(Name::Id)?.parse().map_err(Error::malformed)
    }

    /// Decodes a required directive from base64.
    pub(super) fn bytes(&self, name: Name) -> Result<Vec<u8>, Error> {
        BASE64
            .decode_to_vec(self.required(name)?)
            .map_err(|_| invalid(name, "is not base64"))
    }

    /// Decodes a required directive that holds exactly 32 bytes in base64.
    pub(super) fn bits256(&self, name: Name) -> Result<[u8; 32], Error> {
        let text = self.required(name)?.as_bytes();
        let mut bytes = [0; 32];
        // The length is checked first, since `decode` panics if its output is too short.
        let has_right_len = BASE64
            .decoded_length(text)
            .is_ok_and(|len| len == bytes.len());
        if !has_right_len || BASE64.decode(text, bytes[..].as_out()).is_err() {
            return Err(invalid(name, "is not 32 bytes in base64"));
        }
        Ok(bytes)
    }

    pub(super) fn has_any_known(&self) -> bool {
        self.known.iter().any(Option::is_some)
    }

    /// Adds one `name=value`.
    pub(super) fn add(&mut self, pair: &'a str) -> Result<(), Error> {
        for (name, slot) in NAMES.iter().zip(&mut self.known) {
            if pair.as_bytes().get(name.len()) != Some(&b'=') {
                continue;
            }
            let written_name = &pair[..name.len()];
            if written_name.eq_ignore_ascii_case(name) {
                if slot.is_some() {
                    return Err(repeated(written_name));
                }
                *slot = Some(&pair[name.len() + 1..]);
                return Ok(());
            }
        }
        self.add_unknown(pair)
    }

    /// Adds a `name=value` whose name is none of the [`NAMES`].
    fn add_unknown(&mut self, pair: &'a str) -> Result<(), Error> {
        let Some((name, _)) = split_pair(pair) else {
            return Err(Error::malformed(format_args!(
                "\"{}\" is not of the form name=value",
                Escaped(pair)
            )));
        };
        if self.unknown.len() == MAX_UNKNOWN {
            return Err(Error::malformed(format_args!(
                "the header has over {MAX_UNKNOWN} unknown directives"
            )));
        }
        if self
            .unknown
            .iter()
            .any(|other| name.eq_ignore_ascii_case(other))
        {
            return Err(repeated(name));
        }
        self.unknown.push(name);
        Ok(())
    }

    /// Adds directives that have no whitespace between them, such as `a=1,b=2`.
    ///
    /// A separator is part of a value unless `name=` follows it. So is the comma that opens the
    /// payload of a `data:` URI, since padded base64 looks like `name=`.
    pub(super) fn add_unspaced(&mut self, text: &'a str, separator: u8) -> Result<(), Error> {
        let mut start = 0;
        for at in memchr::memchr_iter(separator, text.as_bytes()) {
            if split_pair(&text[at + 1..]).is_some() && !text[..at].ends_with(";base64") {
                self.add(&text[start..at])?;
                start = at + 1;
            }
        }
        self.add(&text[start..])
    }
}

/// Splits `name=value`, if `pair` starts with a name and `=`.
fn split_pair(pair: &str) -> Option<(&str, &str)> {
    let name_len = pair
        .bytes()
        .take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.'))
        .count();
    if name_len == 0 {
        return None;
    }
    let (name, rest) = pair.split_at(name_len);
    Some((name, rest.strip_prefix('=')?))
}

fn invalid(name: Name, fault: &str) -> Error {
    Error::malformed(format_args!("the {} directive {fault}", name.as_str()))
}

fn repeated(name: &str) -> Error {
    Error::malformed(format_args!("the {} directive is repeated", Escaped(name)))
}
