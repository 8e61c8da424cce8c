//! Splits a reply into its results.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Response};
use mediatype::{MediaType, ReadParams, names};
use memchr::memmem;

use crate::cert_store::{Error, ErrorKind};

/// The empty line between a part's headers and its content, with the line break before it.
const END_OF_HEADERS: &[u8] = b"\r\n\r\n";

/// The results in a store's response, of which there may be up to `max_matches`.
///
/// A response that is not multipart is one result, whatever its media type, because static servers
/// label certificates in many ways.
pub(crate) fn parts(response: Response<Bytes>, max_matches: usize) -> Result<Vec<Bytes>, Error> {
    let (head, body) = response.into_parts();
    let Some(media_type) = multipart_type(&head.headers) else {
        return Ok(vec![body]);
    };

    let boundary = media_type
        .get_param(names::BOUNDARY)
        .ok_or_else(|| malformed("has no boundary"))?;
    split(&body, &boundary.unquoted_str(), max_matches)
}

/// The media type in `headers`, if it is a multipart one.
fn multipart_type(headers: &HeaderMap) -> Option<MediaType<'_>> {
    let line = headers.get(CONTENT_TYPE)?.to_str().ok()?;
    let media_type = MediaType::parse(line).ok()?;
    (media_type.ty == names::MULTIPART).then_some(media_type)
}

/// Splits a multipart body into the contents of its parts (RFC 2046 section 5.1.1).
///
/// The crates that parse `multipart/form-data` do not fit: they refuse a part with no headers, and
/// they copy each part.
fn split(body: &Bytes, boundary: &str, max_matches: usize) -> Result<Vec<Bytes>, Error> {
    let dash_boundary = format!("--{boundary}");
    let delimiter = format!("\r\n{dash_boundary}");
    let finder = memmem::Finder::new(&delimiter);

    // The first boundary opens the body, or else follows a preamble, which is ignored.
    let mut rest = &body[..];
    match rest.strip_prefix(dash_boundary.as_bytes()) {
        Some(after) => rest = after,
        None => {
            take_until(&finder, &mut rest)?;
        }
    }

    // Two more dashes mark a boundary as the last.
    let mut parts = Vec::new();
    while !rest.starts_with(b"--") {
        if parts.len() == max_matches {
            return Err(Error::new(
                ErrorKind::TooManyMatches,
                format_args!("the reply has over {max_matches} results"),
            ));
        }
        let part = take_until(&finder, &mut rest)?;
        let headers_len = memmem::find(part, END_OF_HEADERS)
            .ok_or_else(|| malformed("has a part with no content"))?;
        let content = &part[headers_len + END_OF_HEADERS.len()..];
        parts.push(body.slice_ref(content));
    }
    Ok(parts)
}

/// Returns what comes before the next delimiter, and moves `rest` past that delimiter.
fn take_until<'a>(delimiter: &memmem::Finder<'_>, rest: &mut &'a [u8]) -> Result<&'a [u8], Error> {
    let at = delimiter
        .find(rest)
        .ok_or_else(|| malformed("is cut short"))?;
    let before = &rest[..at];
    *rest = &rest[at + delimiter.needle().len()..];
    Ok(before)
}

fn malformed(cause: &str) -> Error {
    Error::new(
        ErrorKind::Malformed,
        format_args!("the store's multipart reply {cause}"),
    )
}
