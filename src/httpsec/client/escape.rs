//! Escapes what a proxy or an HTTP client would, so that the URL which is signed is the one that
//! arrives.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::httpsec::{Error, ErrorKind};

/// `http::Uri` lets these through, and RFC 3986 does not.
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
/// What the WHATWG's URL parser, and so reqwest, escapes.
const IN_QUERY: &AsciiSet = &CONTROLS.add(b'"').add(b'\'').add(b'<').add(b'>');

pub(super) fn escape(uri: &mut Uri) -> Result<(), Error> {
    // Nearly every URL has only letters, digits and the usual punctuation.
    let is_usual = |byte: u8| matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'-'..=b':' | b'_' | b'?' | b'=' | b'&' | b'%');
    if uri
        .path_and_query()
        .is_none_or(|target| target.as_str().bytes().all(is_usual))
    {
        return Ok(());
    }
    let path = Cow::from(utf8_percent_encode(uri.path(), IN_PATH));
    let query = uri
        .query()
        .map(|query| Cow::from(utf8_percent_encode(query, IN_QUERY)));
    // Escaping only ever makes text longer.
    if path.len() == uri.path().len() && query.as_deref().map(str::len) == uri.query().map(str::len)
    {
        return Ok(());
    }
    let target = query.map_or_else(|| path.to_string(), |query| format!("{path}?{query}"));
    let escaped = http::uri::Builder::from(uri.clone())
        .path_and_query(target)
        .build();
    *uri = escaped.map_err(|cause| {
        Error::new(ErrorKind::InvalidRequest, "the URL cannot be escaped").caused_by(cause)
    })?;
    Ok(())
}
