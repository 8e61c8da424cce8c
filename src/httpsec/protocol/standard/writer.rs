//! Writes the `Authorization` and `WWW-Authenticate` lines (section 3).

use bytes::Bytes;
use http::HeaderValue;

use super::directives::Name;
use super::header::MAX_LEN;
use super::{Dialect, Kind, SCHEME};
use crate::httpsec::{Error, ErrorKind, PeerId};

/// Writes a line: the scheme, the kind, and those of `directives` that have a value.
// Inlined, the loops unroll over a caller's constant names.
#[inline(always)]
pub(super) fn write_line(
    dialect: Dialect,
    kind: Kind,
    directives: &[(Name, Option<&str>)],
) -> Result<HeaderValue, Error> {
    let separator = match dialect {
        Dialect::Standard => b", ",
        Dialect::Secarta => b"; ",
    };

    let mut len = SCHEME.len() + " ".len() + kind.name().len();
    for (name, value) in directives {
        if let Some(value) = value {
            len += separator.len() + name.as_str().len() + "=".len() + value.len();
        }
    }
    if len > MAX_LEN {
        return Err(unfit());
    }

    // A vector with no spare room becomes `Bytes` without another allocation.
    let mut line = Vec::with_capacity(len);
    line.extend_from_slice(SCHEME.as_bytes());
    line.push(b' ');
    line.extend_from_slice(kind.name().as_bytes());
    for (name, value) in directives {
        if let Some(value) = value {
            line.extend_from_slice(separator);
            line.extend_from_slice(name.as_str().as_bytes());
            line.push(b'=');
            line.extend_from_slice(value.as_bytes());
        }
    }

    let mut value = HeaderValue::from_maybe_shared(Bytes::from(line)).map_err(|_| unfit())?;
    // No two lines are alike, so HTTP/2 should not keep them in its table of headers.
    value.set_sensitive(true);
    Ok(value)
}

/// The line with which a responder that goes by `id` asks for a handshake (section 3.3.1).
pub(crate) fn challenge(dialect: Dialect, id: &PeerId) -> HeaderValue {
    let directives = [(Name::Id, Some(id.as_str()))];
    write_line(dialect, Kind::Challenge, &directives).expect("an id is short and visible")
}

fn unfit() -> Error {
    let message =
        format_args!("the URL and the certificate do not fit a header of {MAX_LEN} bytes");
    Error::new(ErrorKind::InvalidRequest, message)
}
