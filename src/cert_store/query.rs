//! Queries, and their two written forms.
//!
//! As text, for people, a query is `attribute=value` with no escapes. In a URL it is
//! form-urlencoded, and may stand among other parameters (section 2). Here a "form" is a URL's
//! query string.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::SearchKey;
use crate::ParseError;

/// What a [`ParseError`] says that its input is not.
const WHAT: &str = "a query";
const EXPECTED: &str = "expected ATTRIBUTE=VALUE, with one of certHash, sHash, iHash, iAndSHash, sKIDHash, name, email and uri";
/// The longest query string that is read from a URL.
const MAX_LEN: usize = 8 << 10;
/// The bytes that are percent-encoded in a value.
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

/// A search for an issuer's CRLs. It finds the newest CRL of each scope, where a scope is an
/// issuer, one of its keys and a distribution point.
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

    /// Splits a whole URL into its query URI and its query. Any other parameters stay in the query
    /// URI.
    pub fn split_url(url: &str) -> Result<(String, Self), ParseError> {
        let url = url.split('#').next().unwrap_or_default();
        let (path, form) = url.split_once('?').unwrap_or((url, ""));
        let query = Self::from_form(form)?;

        let others: Vec<_> = form
            .split('&')
            .filter(|pair| Attribute::in_pair(pair).is_none())
            .collect();
        let others = others.join("&");
        let query_uri = if others.is_empty() {
            path.into()
        } else {
            format!("{path}?{others}")
        };
        Ok((query_uri, query))
    }

    /// Reads a URL's query string, which must have exactly one attribute. Other parameters are
    /// ignored.
    pub(crate) fn from_form(form: &str) -> Result<Self, ParseError> {
        let invalid = |cause: &dyn fmt::Display| ParseError::new(WHAT, form, cause);
        if form.len() > MAX_LEN {
            return Err(invalid(&format_args!(
                "it is over the limit of {MAX_LEN} bytes"
            )));
        }
        let mut attributes = form.split('&').filter_map(Attribute::in_pair);
        let attribute = attributes.next().ok_or_else(|| invalid(&EXPECTED))?;
        if attributes.next().is_some() {
            return Err(invalid(&"it has more than one attribute"));
        }

        let value = attribute.encoded_value.replace('+', " ");
        let value = percent_decode_str(&value)
            .decode_utf8()
            .map_err(|_| invalid(&"its value is not UTF-8"))?;
        (attribute.parse)(&value)
    }

    /// Writes the query as a URL's query string.
    pub(crate) fn to_form(&self) -> String {
        format!(
            "{}={}",
            self.attribute(),
            utf8_percent_encode(&self.value(), RESERVED)
        )
    }
}

/// Makes a query from the decoded value of one attribute.
type Parser = fn(&str) -> Result<Query, ParseError>;

/// A parameter in a URL whose name is that of an attribute.
struct Attribute<'a> {
    parse: Parser,
    encoded_value: &'a str,
}

impl<'a> Attribute<'a> {
    /// Reads one `name=value` of a query string. Returns `None` if the name is not an attribute's.
    fn in_pair(pair: &'a str) -> Option<Self> {
        let (name, encoded_value) = pair.split_once('=').unwrap_or((pair, ""));
        let parse = parser_of(&percent_decode_str(name).decode_utf8_lossy())?;
        Some(Self {
            parse,
            encoded_value,
        })
    }
}

/// The parser for an attribute, whose name may be in any case.
fn parser_of(attribute: &str) -> Option<Parser> {
    let parsers: [(&str, Parser); 9] = [
        ("certHash", |value| value.parse().map(Query::CertHash)),
        ("sHash", |value| value.parse().map(Query::SubjectHash)),
        ("iHash", |value| value.parse().map(Query::IssuerHash)),
        ("iAndSHash", |value| {
            value.parse().map(Query::IssuerAndSerialHash)
        }),
        ("sKIDHash", |value| value.parse().map(Query::KeyIdHash)),
        ("sKID", |value| value.parse().map(Query::KeyIdHash)),
        ("name", |value| parse_name(value).map(Query::Name)),
        ("email", |value| parse_name(value).map(Query::Email)),
        ("uri", |value| parse_name(value).map(Query::Uri)),
    ];
    parsers
        .into_iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(attribute))
        .map(|(_, parser)| parser)
}

fn parse_name(value: &str) -> Result<String, ParseError> {
    if value.is_empty() {
        return Err(ParseError::new("a name", value, "it is empty"));
    }
    Ok(value.into())
}

impl FromStr for Query {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = || ParseError::new(WHAT, text, EXPECTED);
        let (attribute, value) = text.split_once('=').ok_or_else(invalid)?;
        let parse = parser_of(attribute).ok_or_else(invalid)?;
        parse(value)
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
