//! Splits a reply into its results.

use bytes::Bytes;
use http::Response;
use http::header::CONTENT_TYPE;
use mediatype::{MediaType, ReadParams, names};
use memchr::memmem;

use crate::cert_store::{Error, ErrorKind};

/// What is not multipart is one result, whatever its type: static servers label certificates in
/// many ways.
pub(crate) fn parts(response: Response<Bytes>, max_matches: usize) -> Result<Vec<Bytes>, Error> {
    let (head, body) = response.into_parts();
    let media_type = head
        .headers
        .get(CONTENT_TYPE)
        .and_then(|line| MediaType::parse(line.to_str().ok()?).ok());
    let Some(media_type) = media_type.filter(|found| found.ty == names::MULTIPART) else {
        return Ok(vec![body]);
    };
    let boundary = media_type
        .get_param(names::BOUNDARY)
        .ok_or_else(|| malformed("has no boundary"))?;
    split(&body, &boundary.unquoted_str(), max_matches)
}

/// RFC 2046 section 5.1.1. The crates for `form-data` refuse a part with no headers, and copy each
/// part.
fn split(body: &Bytes, boundary: &str, max_matches: usize) -> Result<Vec<Bytes>, Error> {
    let delimiter = format!("\r\n--{boundary}");
    let (finder, cut_short) = (memmem::Finder::new(&delimiter), || {
        malformed("is cut short")
    });
    let until_delimiter = |rest| {
        finder
            .find(rest)
            .map(|at| <[u8]>::split_at(rest, at))
            .map(|(part, after)| (part, &after[delimiter.len()..]))
    };
    let mut rest = match body.strip_prefix(&delimiter.as_bytes()[2..]) {
        Some(rest) => rest,
        None => until_delimiter(body).ok_or_else(cut_short)?.1,
    };
    let mut parts = Vec::new();
    while !rest.starts_with(b"--") {
        if parts.len() == max_matches {
            return Err(Error::new(
                ErrorKind::TooManyMatches,
                format_args!("the reply has over {max_matches} results"),
            ));
        }
        let (part, after) = until_delimiter(rest).ok_or_else(cut_short)?;
        let headers = memmem::find(part, b"\r\n\r\n")
            .ok_or_else(|| malformed("has a part with no content"))?;
        parts.push(body.slice_ref(&part[headers + 4..]));
        rest = after;
    }
    Ok(parts)
}

fn malformed(cause: &str) -> Error {
    Error::new(
        ErrorKind::Malformed,
        format_args!("the store's multipart reply {cause}"),
    )
}
