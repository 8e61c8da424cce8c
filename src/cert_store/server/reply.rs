//! The service's responses. Each has a `Content-Length` and no encoding, because cryptlib's client
//! reads nothing else.

use std::collections::VecDeque;
use std::fmt::Display;

use bytes::Bytes;
use data_encoding::HEXLOWER;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::Body;
use crate::cert_store::Collection;
use crate::primitives::random;

/// A part of at least this size is sent from the store's own buffer. Smaller parts are copied
/// together, so that a reply takes few writes (section 2.2).
const MIN_SHARED_LEN: usize = 64 << 10;

/// The 200 for one or more matches. A single match is sent as it is, and several are sent as
/// `multipart/mixed` (section 2).
pub(super) fn found(collection: Collection, matches: Vec<Bytes>) -> Response<Body> {
    let media_type = collection.media_type();
    if matches.len() == 1 {
        return respond(
            StatusCode::OK,
            HeaderValue::from_static(media_type),
            Body(matches.into()),
        );
    }

    // The boundary is random and new for each reply, so no certificate can have been made to
    // contain it.
    let boundary = HEXLOWER.encode(&random::<16>());
    let head = format!("--{boundary}\r\nContent-Type: {media_type}\r\n\r\n");
    let mut pieces = VecDeque::new();
    let mut joined = Vec::new();
    for part in matches {
        joined.extend_from_slice(head.as_bytes());
        if part.len() < MIN_SHARED_LEN {
            joined.extend_from_slice(&part);
        } else {
            pieces.push_back(std::mem::take(&mut joined).into());
            pieces.push_back(part);
        }
        joined.extend_from_slice(b"\r\n");
    }
    joined.extend_from_slice(format!("--{boundary}--\r\n").as_bytes());
    pieces.push_back(joined.into());

    let content_type = format!("multipart/mixed; boundary={boundary}")
        .try_into()
        .expect("hex is valid");
    respond(StatusCode::OK, content_type, Body(pieces))
}

/// A response whose body is one line of plain text.
pub(super) fn text(status: StatusCode, reason: impl Display) -> Response<Body> {
    let body = Body([format!("{reason}\n").into()].into());
    let response = respond(
        status,
        HeaderValue::from_static("text/plain; charset=utf-8"),
        body,
    );
    // The reason may quote the query, so a browser must not take it for HTML.
    with_header(
        response,
        X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    )
}

pub(super) fn with_header(
    mut response: Response<Body>,
    name: HeaderName,
    value: HeaderValue,
) -> Response<Body> {
    response.headers_mut().insert(name, value);
    response
}

fn respond(status: StatusCode, content_type: HeaderValue, body: Body) -> Response<Body> {
    let len = body.len();
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().extend([
        (CONTENT_TYPE, content_type),
        (CONTENT_LENGTH, len.into()),
        (CACHE_CONTROL, HeaderValue::from_static("no-cache")),
    ]);
    response
}
