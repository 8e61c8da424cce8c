//! Writes the `Authorization` and `WWW-Authenticate` lines (section 3).

use bytes::Bytes;
use http::HeaderValue;

use super::directives::{NAMES, Name};
use super::header::MAX_LEN;
use super::{Dialect, Kind, SCHEME};
use crate::httpsec::{Error, ErrorKind, PeerId};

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
