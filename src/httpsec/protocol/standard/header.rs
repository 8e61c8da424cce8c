//! Reads and writes the `Authorization` and `WWW-Authenticate` lines (section 3).

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;

use super::directives::Directives;
use super::{Dialect, SCHEME};
use crate::error::Escaped;
use crate::httpsec::Error;

pub(super) const MAX_LEN: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Challenge,
    Initialize,
    Continue,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Challenge => "challenge",
            Self::Initialize => "initialize",
            Self::Continue => "continue",
        }
    }
}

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
        let mut directives = Directives::default();
        let mut words = words(text).peekable();
        let mut first = true;
        while let Some(mut word) = words.next() {
            let is_last = words.peek().is_none();
            if std::mem::take(&mut first) && is_last {
                return directives
                    .add_unspaced(word, self.separator.unwrap_or(b','))
                    .map(|()| directives);
            }
            if self.shared && !word.bytes().any(|byte| byte == b'=') && directives.has_any_known() {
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

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::super::directives::{MAX_UNKNOWN, Name};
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
