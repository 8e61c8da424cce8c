//! Escapes what a proxy or an HTTP client would, so that the URL which is signed is the one that
//! arrives.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::httpsec::{Error, ErrorKind};

/// The characters that are escaped in a path. RFC 3986 forbids them, though `http::Uri` does not.
const IN_PATH: &AsciiSet = &CONTROLS
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');
/// The characters that the WHATWG's URL parser, and so reqwest, escapes in a query.
const IN_QUERY: &AsciiSet = &CONTROLS.add(b'"').add(b'\'').add(b'<').add(b'>');

/// Percent-encodes those characters in the path and the query of `uri`.
pub(super) fn escape(uri: &mut Uri) -> Result<(), Error> {
    let path = Cow::from(utf8_percent_encode(uri.path(), IN_PATH));
    let query = uri
        .query()
        .map(|query| Cow::from(utf8_percent_encode(query, IN_QUERY)));
    // Escaping a character always makes the text longer.
    let is_path_same = path.len() == uri.path().len();
    let is_query_same = query.as_deref().map(str::len) == uri.query().map(str::len);
    if is_path_same && is_query_same {
        return Ok(());
    }

    let target = match query {
        Some(query) => format!("{path}?{query}"),
        None => path.into_owned(),
    };
    let escaped = http::uri::Builder::from(uri.clone())
        .path_and_query(target)
        .build();
    *uri = escaped.map_err(|cause| {
        Error::new(ErrorKind::InvalidRequest, "the URL cannot be escaped").caused_by(cause)
    })?;
    Ok(())
}
