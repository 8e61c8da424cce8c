//! The text that is signed or put under a MAC (sections 6.2 to 6.5).
//!
//! A transcript is the scheme and then fields, each behind a colon. A header goes in as its
//! [canonical form](super::canonical).

use http::header::{
    CONTENT_ENCODING, CONTENT_LOCATION, CONTENT_RANGE, CONTENT_TYPE, ETAG, EXPIRES, LAST_MODIFIED,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::canonical::{canonicalize, is_blank};
use super::{Dialect, SCHEME, boundaries};
use crate::httpsec::Error;

const CONTENT_MD5: HeaderName = HeaderName::from_static("content-md5");

/// The headers under a response's MAC, in the order of the transcript (section 6.5).
pub(super) static HEADERS: [HeaderName; 8] = [
    CONTENT_LOCATION,
    CONTENT_MD5,
    ETAG,
    LAST_MODIFIED,
    EXPIRES,
    CONTENT_ENCODING,
    CONTENT_RANGE,
    CONTENT_TYPE,
];
/// Where in [`HEADERS`] those under a request's MAC are (section 6.4): `Content-MD5`,
/// `Content-Encoding`, `Content-Range` and `Content-Type`.
const REQUEST_INDEXES: [usize; 4] = [1, 5, 6, 7];

/// Which message of an exchange is meant.
#[derive(Clone, Copy)]
pub(super) enum Message {
    Request,
    Response(StatusCode),
}

/// A transcript that is being built, one field at a time.
pub(super) struct Transcript {
    bytes: Vec<u8>,
    dialect: Dialect,
}

impl Transcript {
    /// `capacity` is a guess at the transcript's length, and not a limit.
    pub(super) fn new(dialect: Dialect, capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(capacity);
        bytes.extend_from_slice(SCHEME.as_bytes());
        Self { bytes, dialect }
    }

    /// Adds a field. An absent one is empty in the standard dialect, and left out in Secarta's.
    #[inline]
    pub(super) fn add<'v>(&mut self, value: impl Into<Option<&'v str>>) -> &mut Self {
        match value.into() {
            Some(value) => {
                self.bytes.push(b':');
                self.bytes.extend_from_slice(value.as_bytes());
            }
            None if self.dialect == Dialect::Standard => self.bytes.push(b':'),
            None => {}
        }
        self
    }

    /// Adds a field for each header that is under the MAC of `message`.
    pub(super) fn add_headers(
        &mut self,
        message: Message,
        headers: &HeaderMap,
    ) -> Result<(), Error> {
        let indexes: &[usize] = match message {
            Message::Request => &REQUEST_INDEXES,
            Message::Response(_) => &[0, 1, 2, 3, 4, 5, 6, 7],
        };
        let is_present = find_present(headers);
        for &index in indexes {
            let name = &HEADERS[index];
            // Secarta's MAC does not cover `Expires`.
            if self.dialect == Dialect::Secarta && name == EXPIRES {
                continue;
            }
            if is_present[index] {
                self.add_header(name, headers)?;
            } else {
                self.add(None);
            }
        }
        Ok(())
    }

    /// Adds the canonical form of a header that is present. Fails if the value could hold text from
    /// a neighbouring field.
    pub(super) fn add_header(
        &mut self,
        name: &HeaderName,
        headers: &HeaderMap,
    ) -> Result<&mut Self, Error> {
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

/// For each of the [`HEADERS`], whether a message has it.
///
/// Most are absent. Looking each one up, here and in [`join_lines`], would make a small exchange
/// about 6% slower than these passes over the message's own headers.
fn find_present(headers: &HeaderMap) -> [bool; 8] {
    let mut is_present = [false; 8];
    for index in headers.keys().filter_map(index_in_headers) {
        is_present[index] = true;
    }
    is_present
}

/// Where `name` is in [`HEADERS`].
#[inline]
fn index_in_headers(name: &HeaderName) -> Option<usize> {
    match *name {
        CONTENT_LOCATION => Some(0),
        ETAG => Some(2),
        LAST_MODIFIED => Some(3),
        EXPIRES => Some(4),
        CONTENT_ENCODING => Some(5),
        CONTENT_RANGE => Some(6),
        CONTENT_TYPE => Some(7),
        // `Content-MD5` is not one of `http`'s standard names, so it cannot be a pattern.
        _ if *name == HEADERS[1] => Some(1),
        _ => None,
    }
}

/// Leaves each header under the MAC as one line, or removes it if it is blank.
///
/// An attacker can put a blank line before the real one without changing the MAC, and most readers
/// of a header take only its first line.
pub(crate) fn join_lines(headers: &mut HeaderMap) {
    let mut is_seen = [false; 8];
    let mut needs_joining = Vec::new();
    for (name, line) in headers.iter() {
        let Some(index) = index_in_headers(name) else {
            continue;
        };
        if (is_seen[index] || is_blank(line)) && !needs_joining.contains(&index) {
            needs_joining.push(index);
        }
        is_seen[index] = true;
    }

    for index in needs_joining {
        let name = &HEADERS[index];
        let lines = headers.get_all(name).iter().filter(|line| !is_blank(line));
        let joined = crate::support::headers::join(lines.map(HeaderValue::as_bytes));
        if joined.is_empty() {
            headers.remove(name);
        } else {
            headers.insert(name, joined);
        }
    }
}

/// Removes from a response each `Content-MD5`, `ETag` or `Last-Modified` that breaks its rule in
/// [`boundaries`].
///
/// The request has already run, so it is better to deliver its status and body without such a
/// header than to fail.
#[cold]
pub(super) fn drop_unfit_validators(headers: &mut HeaderMap, dialect: Dialect) {
    for name in [CONTENT_MD5, ETAG, LAST_MODIFIED] {
        let mut trial = Transcript::new(dialect, 0);
        if let Err(reason) = trial.add_header(&name, headers) {
            tracing::warn!(%reason, "left a header out of a response, since the MAC cannot cover it");
            headers.remove(name);
        }
    }
}

/// Checks that a response's `Expires` is one HTTP date. Its value is never compared with a clock.
///
/// A date has exactly two colons, which holds the fields on both sides of it in place.
pub(super) fn check_expires(headers: &HeaderMap) -> Result<(), Error> {
    let mut lines = headers.get_all(EXPIRES).iter().map(HeaderValue::to_str);
    match (lines.next(), lines.next()) {
        (Some(Ok(date)), None) if date.parse::<httpdate::HttpDate>().is_ok() => Ok(()),
        _ => Err(Error::malformed(
            "the expires header is missing or is not one HTTP date",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_header_under_the_mac_has_its_own_index() {
        for (index, name) in HEADERS.iter().enumerate() {
            assert_eq!(index_in_headers(name), Some(index), "{name}");
        }
        let of_request = REQUEST_INDEXES.map(|index| HEADERS[index].clone());
        assert_eq!(
            of_request,
            [CONTENT_MD5, CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE]
        );
    }
}
