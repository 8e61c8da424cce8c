//! The `name=value` pairs of a header (section 4).

use base64_simd::{AsOut, STANDARD as BASE64};

use crate::error::Escaped;
use crate::httpsec::{Error, PeerId};

pub(super) const MAX_UNKNOWN: usize = 32;

/// The directives of section 4, the commonest first.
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

pub(super) const NAMES: [&str; 12] = [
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

/// Values exactly as received.
#[derive(Default)]
pub(super) struct Directives<'a> {
    known: [Option<&'a str>; NAMES.len()],
    unknown: Vec<&'a str>,
}

impl<'a> Directives<'a> {
    pub(super) fn optional(&self, name: Name) -> Option<&'a str> {
        self.known[name as usize]
    }

    pub(super) fn required(&self, name: Name) -> Result<&'a str, Error> {
        let value = self.optional(name).filter(|value| !value.is_empty());
        value.ok_or_else(|| {
            Error::malformed(format_args!(
                "the {} directive is missing",
                NAMES[name as usize]
            ))
        })
    }

    pub(super) fn id(&self) -> Result<PeerId, Error> {
        self.required(Name::Id)?.parse().map_err(Error::malformed)
    }

    pub(super) fn bytes(&self, name: Name) -> Result<Vec<u8>, Error> {
        let bytes = BASE64.decode_to_vec(self.required(name)?);
        bytes.map_err(|_| {
            Error::malformed(format_args!(
                "the {} directive is not base64",
                NAMES[name as usize]
            ))
        })
    }

    pub(super) fn bits256(&self, name: Name) -> Result<[u8; 32], Error> {
        let mut bytes = [0; 32];
        let text = self.required(name)?.as_bytes();
        let is_sized = BASE64
            .decoded_length(text)
            .is_ok_and(|len| len == bytes.len());
        match is_sized && BASE64.decode(text, bytes[..].as_out()).is_ok() {
            true => Ok(bytes),
            false => Err(Error::malformed(format_args!(
                "the {} directive is not 32 bytes in base64",
                NAMES[name as usize]
            ))),
        }
    }

    pub(super) fn has_any_known(&self) -> bool {
        self.known.iter().any(Option::is_some)
    }

    pub(super) fn add(&mut self, pair: &'a str) -> Result<(), Error> {
        // The usual case, without the search that any case needs.
        for (known, slot) in NAMES.iter().zip(&mut self.known).take(5) {
            if let (Some(value), None) = (
                pair.strip_prefix(known)
                    .and_then(|rest| rest.strip_prefix('=')),
                &slot,
            ) {
                *slot = Some(value);
                return Ok(());
            }
        }
        let (name, value) = split_pair(pair).ok_or_else(|| {
            Error::malformed(format_args!(
                "\"{}\" is not of the form name=value",
                Escaped(pair)
            ))
        })?;
        let is_repeat = match NAMES
            .iter()
            .position(|known| name.eq_ignore_ascii_case(known))
        {
            Some(index) => self.known[index].replace(value).is_some(),
            None if self.unknown.len() == MAX_UNKNOWN => {
                return Err(Error::malformed(format_args!(
                    "the header has over {MAX_UNKNOWN} unknown directives"
                )));
            }
            None => {
                let is_repeat = self
                    .unknown
                    .iter()
                    .any(|seen| seen.eq_ignore_ascii_case(name));
                self.unknown.push(name);
                is_repeat
            }
        };
        if is_repeat {
            return Err(Error::malformed(format_args!(
                "the {} directive is repeated",
                Escaped(name)
            )));
        }
        Ok(())
    }

    /// `a=1,b=2`. A separator that no `name=` follows, or that opens a `data:` URI's payload, is
    /// part of a value.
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

fn split_pair(pair: &str) -> Option<(&str, &str)> {
    let len = pair
        .bytes()
        .take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.'))
        .count();
    let (name, rest) = pair.split_at(len);
    Some((name, rest.strip_prefix('=').filter(|_| len > 0)?))
}
