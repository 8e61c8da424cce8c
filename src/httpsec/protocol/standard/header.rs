//! Reads and writes the `Authorization` and `WWW-Authenticate` lines (section 3).

use base64_simd::{AsOut, STANDARD as BASE64};
use bytes::Bytes;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue};

use super::{Dialect, SCHEME};
use crate::error::Escaped;
use crate::httpsec::{Error, ErrorKind, PeerId};

const MAX_LEN: usize = 16 << 10;
const MAX_UNKNOWN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Challenge,
    Initialize,
    Continue,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Challenge => "challenge",
            Self::Initialize => "initialize",
            Self::Continue => "continue",
        }
    }
}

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

/// A line whose kind is known. Its directives are read by the message that it turns out to be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header<'a> {
    pub(crate) kind: Kind,
    pub(crate) dialect: Dialect,
    separator: Option<u8>,
    rest: &'a [u8],
    /// A proxy may have joined other schemes' challenges to ours.
    shared: bool,
}

impl<'a> Header<'a> {
    pub(crate) fn parse(line: &'a [u8]) -> Result<Self, Error> {
        let line = line.trim_ascii();
        let rest = match line.split_at_checked(SCHEME.len()) {
            Some((scheme, [b' ' | b'\t', rest @ ..])) if is_word(scheme, SCHEME) => rest,
            _ => {
                return Err(Error::malformed(
                    "the header does not start with \"httpsec/1.0\" and a message kind",
                ));
            }
        };
        let rest = rest.trim_ascii_start();
        let (word, rest) = rest.split_at(
            rest.iter()
                .take_while(|byte| byte.is_ascii_alphabetic())
                .count(),
        );
        let kind = [Kind::Continue, Kind::Initialize, Kind::Challenge]
            .into_iter()
            .find(|kind| is_word(word, kind.name()))
            .ok_or_else(|| {
                Error::malformed("the message kind is not initialize, continue or challenge")
            })?;
        let (separator, rest) = match rest {
            [separator @ (b',' | b';'), rest @ ..] => (Some(*separator), rest),
            [] | [b' ' | b'\t', ..] => (None, rest),
            _ => return Err(Error::malformed("no separator follows the message kind")),
        };
        let dialect = if separator == Some(b';') {
            Dialect::Secarta
        } else {
            Dialect::Standard
        };
        Ok(Self {
            kind,
            dialect,
            separator,
            rest,
            shared: false,
        })
    }

    /// Finds our one challenge among those of a response.
    pub(crate) fn of_response(headers: &'a HeaderMap) -> Result<Option<Self>, Error> {
        let mut ours = headers
            .get_all(WWW_AUTHENTICATE)
            .iter()
            .filter_map(|line| from_our_scheme(line.as_bytes()));
        match (ours.next(), ours.next()) {
            (None, _) => Ok(None),
            (Some(line), None) => Ok(Some(Self {
                shared: true,
                ..Self::parse(line)?
            })),
            _ => Err(repeated_header()),
        }
    }

    #[inline]
    pub(super) fn directives(&self) -> Result<Directives<'a>, Error> {
        if self.rest.len() > MAX_LEN {
            return Err(Error::malformed(format_args!(
                "the header is over the limit of {MAX_LEN} bytes"
            )));
        }
        let text =
            str::from_utf8(self.rest).map_err(|_| Error::malformed("the header is not UTF-8"))?;
        let mut directives = Directives {
            known: [None; NAMES.len()],
            unknown: Vec::new(),
        };
        let mut words = words(text).peekable();
        let mut first = true;
        while let Some(mut word) = words.next() {
            let is_last = words.peek().is_none();
            if std::mem::take(&mut first) && is_last {
                return directives
                    .add_unspaced(word, self.separator.unwrap_or(b','))
                    .map(|()| directives);
            }
            if self.shared
                && !word.bytes().any(|byte| byte == b'=')
                && directives.known.iter().any(Option::is_some)
            {
                // Another scheme's challenge starts here.
                if is_httpsec(word.as_bytes()) || words.any(|word| is_httpsec(word.as_bytes())) {
                    return Err(repeated_header());
                }
                break;
            }
            if let (Some(separator), false) = (self.separator, is_last) {
                let joined = || word.strip_suffix(',').filter(|_| self.shared);
                word = word
                    .strip_suffix(char::from(separator))
                    .or_else(joined)
                    .ok_or_else(|| {
                        Error::malformed(format_args!(
                            "whitespace follows \"{}\" with no separator",
                            Escaped(word)
                        ))
                    })?;
            }
            directives.add(word)?;
        }
        Ok(directives)
    }
}

/// In any case, and quickest in the usual one.
#[inline]
fn is_word(text: &[u8], word: &str) -> bool {
    text == word.as_bytes() || text.eq_ignore_ascii_case(word.as_bytes())
}

/// Splits at spaces and tabs, which are all the whitespace that a header value can hold.
fn words(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        text = text.trim_ascii_start();
        let end = memchr::memchr2(b' ', b'\t', text.as_bytes()).unwrap_or(text.len());
        let word;
        (word, text) = text.split_at(end);
        (!word.is_empty()).then_some(word)
    })
}

/// Whether a line is meant as HTTPsec, in any version and however broken.
pub(crate) fn is_httpsec(line: &[u8]) -> bool {
    line.trim_ascii_start()
        .get(..7)
        .is_some_and(|start| is_word(start, "httpsec"))
}

/// Removes the `WWW-Authenticate` lines of our scheme, and keeps the others.
pub(crate) fn remove_ours(headers: &mut HeaderMap) {
    let mut lines = headers.get_all(WWW_AUTHENTICATE).into_iter().peekable();
    if lines.peek().is_none() {
        return;
    }
    let others: Vec<_> = lines
        .filter(|line| from_our_scheme(line.as_bytes()).is_none())
        .cloned()
        .collect();
    headers.remove(WWW_AUTHENTICATE);
    for line in others {
        headers.append(WWW_AUTHENTICATE, line);
    }
}

/// The line from our scheme on, if that is at its start or behind a comma outside quotes.
fn from_our_scheme(line: &[u8]) -> Option<&[u8]> {
    let is_ours = |rest: &[u8]| is_httpsec(rest) && rest.trim_ascii_start().get(7) == Some(&b'/');
    if is_ours(line) {
        return Some(line);
    }
    let (mut quoted, mut escaped) = (false, false);
    line.iter().enumerate().find_map(|(at, byte)| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' => quoted = !quoted,
            b',' if !quoted && is_ours(&line[at + 1..]) => return Some(&line[at + 1..]),
            _ => {}
        }
        None
    })
}

fn repeated_header() -> Error {
    Error::malformed("the message has more than one HTTPsec header")
}

/// Values exactly as received.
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

    fn add(&mut self, pair: &'a str) -> Result<(), Error> {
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
    fn add_unspaced(&mut self, text: &'a str, separator: u8) -> Result<(), Error> {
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

/// Builds a line in one buffer.
pub(super) struct Writer {
    line: Vec<u8>,
    separator: &'static [u8; 2],
}

impl Writer {
    pub(super) fn new(dialect: Dialect, kind: Kind, capacity: usize) -> Self {
        let mut line = Vec::with_capacity(capacity);
        line.extend_from_slice(SCHEME.as_bytes());
        line.push(b' ');
        line.extend_from_slice(kind.name().as_bytes());
        Self {
            line,
            separator: if dialect == Dialect::Secarta {
                b"; "
            } else {
                b", "
            },
        }
    }

    #[inline]
    pub(super) fn add<'v>(&mut self, name: Name, value: impl Into<Option<&'v str>>) -> &mut Self {
        if let Some(value) = value.into() {
            self.line.extend_from_slice(self.separator);
            self.line.extend_from_slice(NAMES[name as usize].as_bytes());
            self.line.push(b'=');
            self.line.extend_from_slice(value.as_bytes());
        }
        self
    }

    pub(super) fn finish(&mut self) -> Result<HeaderValue, Error> {
        let line = Bytes::from(std::mem::take(&mut self.line));
        let value = (line.len() <= MAX_LEN)
            .then(|| HeaderValue::from_maybe_shared(line).ok())
            .flatten();
        let mut value = value.ok_or_else(|| {
            let message =
                format_args!("the URL and the certificate do not fit a header of {MAX_LEN} bytes");
            Error::new(ErrorKind::InvalidRequest, message)
        })?;
        // No two are alike, so HTTP/2 should not index them.
        value.set_sensitive(true);
        Ok(value)
    }
}

/// Section 3.3.1.
pub(crate) fn challenge(dialect: Dialect, id: &PeerId) -> HeaderValue {
    Writer::new(dialect, Kind::Challenge, 64)
        .add(Name::Id, id.as_str())
        .finish()
        .expect("an id is short and visible")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Result<(Dialect, Option<&str>, Option<&str>), Error> {
        let header = Header::parse(line.as_bytes())?;
        let directives = header.directives()?;
        Ok((
            header.dialect,
            directives.optional(Name::Url),
            directives.optional(Name::Count),
        ))
    }

    #[test]
    fn reads_every_form_of_separator() {
        for (line, dialect, url) in [
            (
                "httpsec/1.0 continue, url=h://a/b,c;d?e=1,count=2,, count=1",
                Dialect::Standard,
                "h://a/b,c;d?e=1,count=2,",
            ),
            (
                "httpsec/1.0 continue, count=1, url=h://a/,",
                Dialect::Standard,
                "h://a/,",
            ),
            (
                "httpsec/1.0 continue; url=h://a/;;\t count=1",
                Dialect::Secarta,
                "h://a/;",
            ),
            (
                "HTTPSEC/1.0  Continue   URL=h://a/,   x=y Count=1 ",
                Dialect::Standard,
                "h://a/,",
            ),
            (
                "httpsec/1.0 continue,url=h://a/b,c,count=1",
                Dialect::Standard,
                "h://a/b,c",
            ),
            (
                "httpsec/1.0 continue url=data:a;base64,QQ==,count=1",
                Dialect::Standard,
                "data:a;base64,QQ==",
            ),
        ] {
            assert_eq!(
                read(line).unwrap(),
                (dialect, Some(url), Some("1")),
                "{line}"
            );
        }
    }

    #[test]
    fn refuses_what_is_not_well_formed() {
        let long = format!("httpsec/1.0 continue, url={}", "a".repeat(MAX_LEN));
        let many = (0..=MAX_UNKNOWN).fold("httpsec/1.0 continue".to_owned(), |line, n| {
            format!("{line}, x{n}=1")
        });
        for (line, cause) in [
            ("httpsec/1.0", "does not start"),
            ("httpsec/2.0 continue, count=1", "does not start"),
            ("httpsec/1.0 resume, count=1", "message kind"),
            ("httpsec/1.0 continue=1", "no separator"),
            ("httpsec/1.0 continue, count=1, COUNT=1", "repeated"),
            ("httpsec/1.0 continue, x=1, X=2", "repeated"),
            ("httpsec/1.0 continue, url=a b, count=1", "whitespace"),
            ("httpsec/1.0 continue, count=1, Basic", "name=value"),
            (&long, "limit of 16384"),
            (&many, "over 32 unknown"),
        ] {
            let error = read(line).unwrap_err();
            assert!(error.to_string().contains(cause), "{line}: {error}");
        }
    }

    #[test]
    fn finds_ours_beside_other_schemes() {
        let count = |lines: &[&'static str]| {
            let headers = lines
                .iter()
                .map(|line| (WWW_AUTHENTICATE, HeaderValue::from_static(line)))
                .collect();
            let Some(header) = Header::of_response(&headers)? else {
                return Ok(None);
            };
            Ok::<_, Error>(
                header
                    .directives()?
                    .optional(Name::Count)
                    .map(str::to_owned),
            )
        };
        let two = Some("2".to_owned());
        assert_eq!(
            count(&["Basic realm=\"x\"", "httpsec/1.0 continue, count=2"]).unwrap(),
            two
        );
        assert_eq!(
            count(&["Basic realm=\"x\", httpsec/1.0 continue, count=2, Bearer a=\"b c\""]).unwrap(),
            two
        );
        assert_eq!(
            count(&["httpsec/1.0 continue; mac=x; count=2, Negotiate"]).unwrap(),
            two
        );
        assert_eq!(
            count(&["Basic realm=\"\\\", httpsec/1.0 continue, count=2\""]).unwrap(),
            None
        );
        assert!(
            count(&[
                "httpsec/1.0 continue, count=2",
                "httpsec/1.0 challenge, id=a"
            ])
            .is_err()
        );
        assert!(count(&["httpsec/1.0 continue, count=2, httpsec/1.0 challenge, id=a"]).is_err());
    }
}
