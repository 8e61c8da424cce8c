//! Writes the `Authorization` and `WWW-Authenticate` lines (section 3).

use bytes::Bytes;
use http::HeaderValue;

use super::directives::Name;
use super::header::MAX_LEN;
use super::{Dialect, Kind, SCHEME};
use crate::httpsec::{Error, ErrorKind, PeerId};

/// Builds a line: the scheme and the kind, and then one directive at a time.
pub(super) struct Writer {
    line: Vec<u8>,
    /// What goes before each directive, which depends on the dialect.
    separator: &'static [u8; 2],
}

impl Writer {
    /// `capacity` is a guess at the line's length, and not a limit.
    pub(super) fn new(dialect: Dialect, kind: Kind, capacity: usize) -> Self {
        let mut line = Vec::with_capacity(capacity);
        line.extend_from_slice(SCHEME.as_bytes());
        line.push(b' ');
        line.extend_from_slice(kind.name().as_bytes());

        let separator = match dialect {
            Dialect::Standard => b", ",
            Dialect::Secarta => b"; ",
        };
        Self { line, separator }
    }

    /// Appends a directive, unless its value is `None`.
    #[inline]
    pub(super) fn add<'v>(&mut self, name: Name, value: impl Into<Option<&'v str>>) -> &mut Self {
        if let Some(value) = value.into() {
            self.line.extend_from_slice(self.separator);
            self.line.extend_from_slice(name.as_str().as_bytes());
            self.line.push(b'=');
            self.line.extend_from_slice(value.as_bytes());
        }
        self
    }

    /// Returns the line, or fails if it is too long or is not a valid header value.
    pub(super) fn finish(&mut self) -> Result<HeaderValue, Error> {
        let unfit = || {
            let message =
                format_args!("the URL and the certificate do not fit a header of {MAX_LEN} bytes");
            Error::new(ErrorKind::InvalidRequest, message)
        };

        let line = Bytes::from(std::mem::take(&mut self.line));
        if line.len() > MAX_LEN {
            return Err(unfit());
        }
        let mut value = HeaderValue::from_maybe_shared(line).map_err(|_| unfit())?;
        // Lines differ from one message to the next, so HTTP/2 should not keep them in its table.
        value.set_sensitive(true);
        Ok(value)
    }
}

/// The line with which the responder `id` asks for a handshake (section 3.3.1).
pub(crate) fn challenge(dialect: Dialect, id: &PeerId) -> HeaderValue {
    Writer::new(dialect, Kind::Challenge, 64)
        .add(Name::Id, id.as_str())
        .finish()
        .expect("an id is short and visible")
}
