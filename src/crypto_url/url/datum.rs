//! One item of crypto data, and the parsing of its value.

use std::fmt;
use std::str::FromStr;

use iri_string::types::UriStr;

use super::escape::{dotted_hex, escape_text, escape_url, is_escaped, unescape_text, unescape_url};
use super::{CryptoType, Meaning};
use crate::ParseError;
use crate::crypto_url::MediaType;
use crate::pki::{Certificate, parse_hex};
use crate::primitives::hash::sha256;

/// One `type=value` of a crypto URL. Its value is valid for its type.
///
/// For the hash of content, use a [`ContentHasher`](crate::crypto_url::ContentHasher).
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Datum {
    crypto_type: CryptoType,
    pub(in crate::crypto_url) value: Value,
}

/// A datum's value, unescaped and parsed as its type demands.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::crypto_url) enum Value {
    Hash(Vec<u8>),
    MediaType(MediaType),
    Url(String),
    /// The value of a type that this crate does not know.
    Unknown(String),
}

impl Datum {
    /// Makes a datum from a `value` that is not escaped. It must be a hash in hex, a media type or
    /// an absolute URL, as the type demands.
    pub fn new(crypto_type: CryptoType, value: &str) -> Result<Self, ParseError> {
        let invalid = |cause: &dyn fmt::Display| {
            ParseError::new(&format!("a value of {crypto_type}"), value, cause)
        };
        let meaning = crypto_type.meaning();

        let value = if let Some(algorithm) = meaning.and_then(Meaning::algorithm) {
            let len = algorithm.output_len();
            match parse_hex(value, '.') {
                Some(hash) if hash.len() == len => Value::Hash(hash),
                _ => return Err(invalid(&format_args!("expected {} hex digits", len * 2))),
            }
        } else if meaning == Some(Meaning::ContentType) {
            Value::MediaType(parse_media_type(value)?)
        } else if meaning.is_some() {
            let url = UriStr::new(value).map_err(|_| invalid(&"expected an absolute URL"))?;
            Value::Url(url.to_string())
        } else {
            Value::Unknown(value.into())
        };
        Ok(Self { crypto_type, value })
    }

    /// Pins a peer's certificate, as `x509_sha256`.
    pub fn certificate(certificate: &Certificate) -> Self {
        Self::of(
            CryptoType::X509_SHA256,
            Value::Hash(sha256(certificate.as_der()).into()),
        )
    }

    /// Pins a CA's certificate, as `x509_root_sha256`.
    pub fn root(certificate: &Certificate) -> Self {
        Self {
            crypto_type: CryptoType::X509_ROOT_SHA256,
            ..Self::certificate(certificate)
        }
    }

    /// The type.
    pub fn crypto_type(&self) -> &CryptoType {
        &self.crypto_type
    }

    /// The value, as [`new`](Self::new) takes it.
    pub fn value(&self) -> String {
        match &self.value {
            Value::Hash(hash) => dotted_hex(hash),
            Value::MediaType(media_type) => media_type.to_string(),
            Value::Url(text) | Value::Unknown(text) => text.clone(),
        }
    }

    /// Makes a datum with no check. The caller must give a value that suits the type.
    pub(in crate::crypto_url) fn of(crypto_type: CryptoType, value: Value) -> Self {
        Self { crypto_type, value }
    }

    pub(in crate::crypto_url) fn meaning(&self) -> Option<Meaning> {
        self.crypto_type.meaning()
    }

    pub(in crate::crypto_url) fn is_tail(&self) -> bool {
        self.meaning().is_some_and(Meaning::is_tail)
    }
}

/// Parses a media type as RFC 2397 writes it, which lets the type be left out.
fn parse_media_type(text: &str) -> Result<MediaType, ParseError> {
    if text.is_empty() {
        "text/plain;charset=US-ASCII".parse()
    } else if text.starts_with(';') {
        format!("text/plain{text}").parse()
    } else {
        text.parse()
    }
}

impl From<MediaType> for Datum {
    fn from(media_type: MediaType) -> Self {
        Self::of(CryptoType::CONTENT_TYPE, Value::MediaType(media_type))
    }
}

impl FromStr for Datum {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |cause| ParseError::new("a crypto datum", text, cause);
        let (name, value) = text
            .split_once('=')
            .ok_or_else(|| invalid("expected type=value"))?;
        let crypto_type: CryptoType = name.parse()?;
        if !is_escaped(value) {
            return Err(invalid(
                "its value has a character that must be escaped, such as = (%3D) or a space (%20)",
            ));
        }

        let is_url = crypto_type.meaning().is_some_and(Meaning::is_tail);
        let value = if is_url {
            unescape_url(value)
        } else {
            unescape_text(value).ok_or_else(|| invalid("its value is not UTF-8"))?
        };
        Self::new(crypto_type, &value)
    }
}

impl fmt::Display for Datum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let escape = if self.is_tail() {
            escape_url
        } else {
            escape_text
        };
        write!(f, "{}={}", self.crypto_type, escape(&self.value()))
    }
}

impl fmt::Debug for Datum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
