//! Finds and parses the `Authorization` and `WWW-Authenticate` lines (section 3).
//!
//! A line is the scheme, the kind of message, and directives. These spellings are all read:
//!
//! ```text
//! httpsec/1.0 continue, count=1, mac=...     what the standard dialect writes
//! httpsec/1.0 continue; count=1; mac=...     what Secarta's dialect writes
//! httpsec/1.0 continue count=1 mac=...       the specification's examples
//! httpsec/1.0 continue,count=1,mac=...       no whitespace at all
//! ```
//!
//! Values are not quoted, and a URL may hold commas and semicolons. No value holds whitespace, so a
//! line is split at whitespace first.

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;

use super::directives::Directives;
use super::quotes::QuoteTracker;
use super::{Dialect, SCHEME};
use crate::error::Escaped;
use crate::httpsec::Error;

/// The most bytes in a line, which must have room for a URL and a certificate.
pub(super) const MAX_LEN: usize = 16 << 10;
/// The scheme without its version.
const SCHEME_NAME: &str = "httpsec";

/// The word behind the scheme, which says what a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The responder asks for a handshake (section 3.3).
    Challenge,
    /// Either message of a handshake (section 3.1).
    Initialize,
    /// A request or a response under an arrangement (section 3.2).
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

    fn parse(word: &[u8]) -> Result<Self, Error> {
        [Self::Continue, Self::Initialize, Self::Challenge]
            .into_iter()
            .find(|kind| is_word(word, kind.name()))
            .ok_or_else(|| {
                Error::malformed("the message kind is not initialize, continue or challenge")
            })
    }
}

/// A line that has been parsed as far as its kind.
///
/// The caller looks at the kind, and passes the header to the parser for that message. That parser
/// reads the [`directives`](Self::directives).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header<'a> {
    pub(crate) kind: Kind,
    /// The dialect that the separator implies.
    pub(crate) dialect: Dialect,
    /// The comma or the semicolon behind the kind, or `None` if only whitespace separates.
    separator: Option<u8>,
    /// The directives, not yet parsed.
    rest: &'a [u8],
    /// Whether the line is a `WWW-Authenticate`, to which a proxy may have joined the challenges
    /// of other schemes.
    may_have_other_schemes: bool,
}

impl<'a> Header<'a> {
    /// Parses a line that starts with our scheme.
    pub(crate) fn parse(line: &'a [u8]) -> Result<Self, Error> {
        let rest = match line.trim_ascii().split_at_checked(SCHEME.len()) {
            Some((scheme, [b' ' | b'\t', rest @ ..])) if is_word(scheme, SCHEME) => rest,
            _ => {
                return Err(Error::malformed(
                    "the header does not start with \"httpsec/1.0\" and a message kind",
                ));
            }
        };

        let rest = rest.trim_ascii_start();
        let kind_len = rest
            .iter()
            .take_while(|byte| byte.is_ascii_alphabetic())
            .count();
        let (kind, rest) = rest.split_at(kind_len);
        let kind = Kind::parse(kind)?;

        let (separator, rest) = match rest {
            [separator @ (b',' | b';'), rest @ ..] => (Some(*separator), rest),
            [] | [b' ' | b'\t', ..] => (None, rest),
            _ => return Err(Error::malformed("no separator follows the message kind")),
        };
        let dialect = match separator {
            Some(b';') => Dialect::Secarta,
            _ => Dialect::Standard,
        };
        Ok(Self {
            kind,
            dialect,
            separator,
            rest,
            may_have_other_schemes: false,
        })
    }

    /// Finds our scheme among the `WWW-Authenticate` lines of a response. It may be there only
    /// once.
    pub(crate) fn of_response(headers: &'a HeaderMap) -> Result<Option<Self>, Error> {
        let mut ours = headers
            .get_all(WWW_AUTHENTICATE)
            .iter()
            .filter_map(|line| from_our_scheme(line.as_bytes()));
        let Some(line) = ours.next() else {
            return Ok(None);
        };
        if ours.next().is_some() {
            return Err(repeated_header());
        }

        let mut header = Self::parse(line)?;
        header.may_have_other_schemes = true;
        Ok(Some(header))
    }

    /// Splits the rest of the line into its directives.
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
        let mut words = words(text).enumerate().peekable();
        while let Some((index, word)) = words.next() {
            let is_last = words.peek().is_none();
            if index == 0 && is_last {
                directives.add_unspaced(word, self.separator.unwrap_or(b','))?;
                break;
            }

            // Behind our directives, a word with no `=` is the name of another scheme.
            if self.may_have_other_schemes && !word.contains('=') && directives.has_any_known() {
                let is_ours_again = |word: &str| is_httpsec(word.as_bytes());
                if is_ours_again(word) || words.any(|(_, word)| is_ours_again(word)) {
                    return Err(repeated_header());
                }
                break;
            }

            if is_last {
                directives.add(word)?;
            } else {
                directives.add(self.strip_separator(word)?)?;
            }
        }
        Ok(directives)
    }

    /// Removes the separator that must end each word but the last, if the line has a separator.
    fn strip_separator(&self, word: &'a str) -> Result<&'a str, Error> {
        let Some(separator) = self.separator else {
            return Ok(word);
        };
        if let Some(pair) = word.strip_suffix(char::from(separator)) {
            return Ok(pair);
        }
        // A proxy joins lines with a comma, whatever our separator is.
        if self.may_have_other_schemes
            && let Some(pair) = word.strip_suffix(',')
        {
            return Ok(pair);
        }
        Err(Error::malformed(format_args!(
            "whitespace follows \"{}\" with no separator",
            Escaped(word)
        )))
    }
}

/// Whether a line is meant as HTTPsec, in any version and however broken.
pub(crate) fn is_httpsec(line: &[u8]) -> bool {
    line.trim_ascii_start()
        .get(..SCHEME_NAME.len())
        .is_some_and(|start| is_word(start, SCHEME_NAME))
}

/// Removes the `WWW-Authenticate` lines that have our scheme, and keeps the others.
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

/// The line from our scheme on, if the scheme is at its start or behind a comma outside quotes.
fn from_our_scheme(line: &[u8]) -> Option<&[u8]> {
    if starts_with_our_scheme(line) {
        return Some(line);
    }

    let mut quotes = QuoteTracker::default();
    for (at, byte) in line.iter().enumerate() {
        let rest = &line[at + 1..];
        if quotes.is_separator(*byte) && starts_with_our_scheme(rest) {
            return Some(rest);
        }
    }
    None
}

/// Whether `text` starts with `httpsec/`, which the challenge `httpsec-sealed` does not.
fn starts_with_our_scheme(text: &[u8]) -> bool {
    is_httpsec(text) && text.trim_ascii_start().get(SCHEME_NAME.len()) == Some(&b'/')
}

/// Whether `text` is `word`, in any case.
#[inline]
fn is_word(text: &[u8], word: &str) -> bool {
    // Peers nearly always write the word as it is given, and comparing that is quicker.
    text == word.as_bytes() || text.eq_ignore_ascii_case(word.as_bytes())
}

/// Splits at spaces and tabs, which are all the whitespace that a header value can hold.
fn words(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let trimmed = text.trim_ascii_start();
        let end = memchr::memchr2(b' ', b'\t', trimmed.as_bytes()).unwrap_or(trimmed.len());
        let (word, rest) = trimmed.split_at(end);
        text = rest;
        (!word.is_empty()).then_some(word)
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
        let unknown: String = (0..=MAX_UNKNOWN).map(|n| format!(", x{n}=1")).collect();
        let many = format!("httpsec/1.0 continue{unknown}");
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
        for lines in [
            &[
                "httpsec/1.0 continue, count=2",
                "httpsec/1.0 challenge, id=a",
            ][..],
            &["httpsec/1.0 continue, count=2, httpsec/1.0 challenge, id=a"],
        ] {
            let error = count(lines).unwrap_err().to_string();
            assert!(error.contains("more than one HTTPsec header"), "{error}");
        }
    }
}
