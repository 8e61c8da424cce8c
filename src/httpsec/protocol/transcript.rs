//! What is signed and put under a MAC (sections 6.2 to 6.5).

use http::header::{
    CONTENT_ENCODING, CONTENT_LOCATION, CONTENT_RANGE, CONTENT_TYPE, ETAG, EXPIRES, LAST_MODIFIED,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Dialect, SCHEME, boundaries};
use crate::httpsec::Error;

const fn content_md5() -> HeaderName {
    HeaderName::from_static("content-md5")
}

pub(super) static REQUEST_HEADERS: [HeaderName; 4] =
    [content_md5(), CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE];
pub(super) static RESPONSE_HEADERS: [HeaderName; 8] = [
    CONTENT_LOCATION,
    content_md5(),
    ETAG,
    LAST_MODIFIED,
    EXPIRES,
    CONTENT_ENCODING,
    CONTENT_RANGE,
    CONTENT_TYPE,
];

pub(super) struct Transcript {
    bytes: Vec<u8>,
    dialect: Dialect,
}

impl Transcript {
    pub(super) fn new(dialect: Dialect, capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        bytes.extend_from_slice(SCHEME.as_bytes());
        Self { bytes, dialect }
    }

    #[inline]
    pub(super) fn add<'v>(&mut self, value: impl Into<Option<&'v str>>) -> &mut Self {
        let value = value.into();
        if value.is_some() || self.dialect == Dialect::Standard {
            self.bytes.push(b':');
            self.bytes.extend_from_slice(value.unwrap_or_default().as_bytes());
        }
        self
    }

    /// Adds the headers of a continuation. Most are absent, which one pass tells sooner than a lookup for each.
    pub(super) fn add_headers(&mut self, names: &[HeaderName], headers: &HeaderMap) -> Result<(), Error> {
        let present = headers.keys().fold(0, |present, name| present | flag(name));
        for name in names {
            match *name {
                EXPIRES if self.dialect == Dialect::Secarta => continue,
                _ if present & flag(name) == 0 => self.add(None),
                _ => self.add_header(name, headers)?,
            };
        }
        Ok(())
    }

    /// Adds a header that is there in its canonical form, unless text could have moved into it from its neighbour.
    pub(super) fn add_header(&mut self, name: &HeaderName, headers: &HeaderMap) -> Result<&mut Self, Error> {
        self.bytes.push(b':');
        let start = self.bytes.len();
        canonicalize(headers.get_all(name), &mut self.bytes);
        boundaries::check_header(name, &self.bytes[start..], self.dialect)?;
        Ok(self)
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// A bit for each header under a MAC, and none for any other.
#[inline]
fn flag(name: &HeaderName) -> u8 {
    match *name {
        CONTENT_TYPE => 1,
        EXPIRES => 2,
        CONTENT_ENCODING => 4,
        CONTENT_RANGE => 8,
        CONTENT_LOCATION => 16,
        ETAG => 32,
        LAST_MODIFIED => 64,
        _ => u8::from(name.as_str() == "content-md5") << 7,
    }
}

/// Section 6.2, over a header's lines as if commas joined them.
pub(super) fn canonicalize<'a>(lines: impl IntoIterator<Item = &'a HeaderValue>, output: &mut Vec<u8>) {
    let start = output.len();
    for line in lines {
        let (mut rest, mut is_separated) = (line.as_bytes(), true);
        loop {
            let end = rest.iter().position(|byte| matches!(byte, b' ' | b'\t' | b',' | b';'));
            let word = &rest[..end.unwrap_or(rest.len())];
            if !word.is_empty() {
                if std::mem::take(&mut is_separated) && output.len() > start {
                    output.push(b';');
                }
                output.extend_from_slice(word);
            }
            let Some(end) = end else { break };
            is_separated |= matches!(rest[end], b',' | b';');
            rest = &rest[end + 1..];
        }
    }
}

/// Whether a line adds nothing to a transcript.
pub(crate) fn is_blank(line: &HeaderValue) -> bool {
    line.as_bytes().iter().all(|byte| matches!(byte, b' ' | b'\t' | b',' | b';'))
}

/// Leaves each header under the MAC as one line or none. Anyone can add a blank line, and most readers take the first.
pub(crate) fn join_lines(headers: &mut HeaderMap) {
    for name in &RESPONSE_HEADERS {
        let lines = headers.get_all(name).iter().filter(|line| !is_blank(line));
        match crate::headers::join(lines.map(HeaderValue::as_bytes)) {
            joined if joined.is_empty() => headers.remove(name),
            joined => headers.insert(name, joined),
        };
    }
}

/// One date, and so exactly two colons: this is what holds the fields on both sides of it in place.
pub(super) fn check_expires(headers: &HeaderMap) -> Result<(), Error> {
    let mut lines = headers.get_all(EXPIRES).iter().map(HeaderValue::to_str);
    match (lines.next(), lines.next()) {
        (Some(Ok(date)), None) if httpdate::parse_http_date(date).is_ok() => Ok(()),
        _ => Err(Error::malformed("the expires header is missing or is not one HTTP date")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn canonicalizes_as_section_6_2_shows() {
        let canonical = |lines: &[&'static str]| {
            let mut output = Vec::new();
            canonicalize(
                &lines.iter().map(|line| HeaderValue::from_static(line)).collect::<Vec<_>>(),
                &mut output,
            );
            String::from_utf8(output).unwrap()
        };
        assert_eq!(canonical(&[";foo,, ; bar;; foo bar;"]), "foo;bar;foobar");
        assert_eq!(canonical(&["", "gzip", "br,"]), "gzip;br");
    }
}
