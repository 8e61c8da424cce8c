//! Queries, as text and in URLs.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::SearchKey;
use crate::ParseError;

const WHAT: &str = "a query";
const MAX_LEN: usize = 8 << 10;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// A search for certificates. As text it is `attribute=value`, with no escapes. Values match
/// exactly, case included.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Query {
    /// `certHash`: the whole certificate.
    CertHash(SearchKey),
    /// `sHash`: the subject's name.
    SubjectHash(SearchKey),
    /// `iHash`: the issuer's name.
    IssuerHash(SearchKey),
    /// `iAndSHash`: the issuer's name with the serial number.
    IssuerAndSerialHash(SearchKey),
    /// `sKIDHash`, or `sKID`: the subject key identifier.
    KeyIdHash(SearchKey),
    /// `name`: a common name.
    Name(String),
    /// `email`: an address among the alternative names, or in the subject.
    Email(String),
    /// `uri`: an address, a DNS name, an IP address, or a URI without its scheme.
    Uri(String),
}

/// A search for an issuer's CRLs. It finds the newest of each scope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CrlQuery {
    /// `iHash`: the issuer's name.
    IssuerHash(SearchKey),
    /// `sKIDHash`, or `sKID`: the identifier of the issuer's key.
    KeyIdHash(SearchKey),
}

impl Query {
    /// The attribute's name in RFC 4387.
    pub fn attribute(&self) -> &'static str {
        match self {
            Self::CertHash(_) => "certHash",
            Self::SubjectHash(_) => "sHash",
            Self::IssuerHash(_) => "iHash",
            Self::IssuerAndSerialHash(_) => "iAndSHash",
            Self::KeyIdHash(_) => "sKIDHash",
            Self::Name(_) => "name",
            Self::Email(_) => "email",
            Self::Uri(_) => "uri",
        }
    }

    /// The value, not escaped.
    pub fn value(&self) -> Cow<'_, str> {
        match self {
            Self::CertHash(key)
            | Self::SubjectHash(key)
            | Self::IssuerHash(key)
            | Self::IssuerAndSerialHash(key)
            | Self::KeyIdHash(key) => key.to_string().into(),
            Self::Name(text) | Self::Email(text) | Self::Uri(text) => text.into(),
        }
    }

    /// Takes the query out of a whole URL, and gives what is left: the query URI, with any other
    /// parameters.
    pub fn split_url(url: &str) -> Result<(String, Self), ParseError> {
        let url = url.split('#').next().unwrap_or_default();
        let (path, form) = url.split_once('?').unwrap_or((url, ""));
        let is_other = |pair: &&str| attribute_in(pair).is_none();
        let others = form
            .split('&')
            .filter(is_other)
            .collect::<Vec<_>>()
            .join("&");
        Ok((
            if others.is_empty() {
                path.into()
            } else {
                format!("{path}?{others}")
            },
            Self::from_form(form)?,
        ))
    }

    /// Reads the query of a URL. Parameters that are no attribute are ignored.
    pub(crate) fn from_form(form: &str) -> Result<Self, ParseError> {
        let invalid = |cause: &dyn fmt::Display| ParseError::new(WHAT, form, cause);
        if form.len() > MAX_LEN {
            return Err(invalid(&format_args!(
                "it is over the limit of {MAX_LEN} bytes"
            )));
        }
        let mut known = form.split('&').filter_map(attribute_in);
        match (known.next(), known.next()) {
            (Some((parse, value)), None) => parse(
                &percent_decode_str(&value.replace('+', " "))
                    .decode_utf8()
                    .map_err(|_| invalid(&"its value is not UTF-8"))?,
            ),
            (Some(_), Some(_)) => Err(invalid(&"it has more than one attribute")),
            (None, _) => Err(invalid(&EXPECTED)),
        }
    }

    pub(crate) fn to_form(&self) -> String {
        format!(
            "{}={}",
            self.attribute(),
            utf8_percent_encode(&self.value(), RESERVED)
        )
    }
}

const EXPECTED: &str = "expected ATTRIBUTE=VALUE, with one of certHash, sHash, iHash, iAndSHash, sKIDHash, name, email and uri";

type Parser = fn(&str) -> Result<Query, ParseError>;

fn attribute_in(pair: &str) -> Option<(Parser, &str)> {
    let (attribute, value) = pair.split_once('=').unwrap_or((pair, ""));
    Some((
        parser_of(&percent_decode_str(attribute).decode_utf8_lossy())?,
        value,
    ))
}

fn parser_of(attribute: &str) -> Option<Parser> {
    fn text(value: &str) -> Result<String, ParseError> {
        if value.is_empty() {
            Err(ParseError::new("a name", value, "it is empty"))
        } else {
            Ok(value.into())
        }
    }
    let parsers: [(&str, Parser); 9] = [
        ("certHash", |value| value.parse().map(Query::CertHash)),
        ("sHash", |value| value.parse().map(Query::SubjectHash)),
        ("iHash", |value| value.parse().map(Query::IssuerHash)),
        ("iAndSHash", |value| {
            value.parse().map(Query::IssuerAndSerialHash)
        }),
        ("sKIDHash", |value| value.parse().map(Query::KeyIdHash)),
        ("sKID", |value| value.parse().map(Query::KeyIdHash)),
        ("name", |value| text(value).map(Query::Name)),
        ("email", |value| text(value).map(Query::Email)),
        ("uri", |value| text(value).map(Query::Uri)),
    ];
    parsers
        .into_iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(attribute))
        .map(|(_, parser)| parser)
}

impl FromStr for Query {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parsed = text
            .split_once('=')
            .and_then(|(attribute, value)| Some(parser_of(attribute)?(value)));
        parsed.unwrap_or_else(|| Err(ParseError::new(WHAT, text, EXPECTED)))
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.attribute(), self.value())
    }
}

impl From<CrlQuery> for Query {
    fn from(query: CrlQuery) -> Self {
        match query {
            CrlQuery::IssuerHash(key) => Self::IssuerHash(key),
            CrlQuery::KeyIdHash(key) => Self::KeyIdHash(key),
        }
    }
}

impl TryFrom<Query> for CrlQuery {
    type Error = ParseError;

    fn try_from(query: Query) -> Result<Self, ParseError> {
        match query {
            Query::IssuerHash(key) => Ok(Self::IssuerHash(key)),
            Query::KeyIdHash(key) => Ok(Self::KeyIdHash(key)),
            _ => Err(ParseError::new(
                "an attribute of CRLs",
                query.attribute(),
                "expected iHash or sKIDHash",
            )),
        }
    }
}

impl FromStr for CrlQuery {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse::<Query>()?.try_into()
    }
}

impl fmt::Display for CrlQuery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Query::from(*self).fmt(f)
    }
}
