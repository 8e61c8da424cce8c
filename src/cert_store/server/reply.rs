//! The service's responses. Each has a length and no encoding, since cryptlib reads nothing else.

use std::collections::VecDeque;
use std::fmt::Display;

use bytes::Bytes;
use data_encoding::HEXLOWER;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::Body;
use crate::cert_store::Collection;
use crate::primitives::random;

/// Smaller parts are joined, so that a reply takes few writes (section 2.2).
const SHARED_FROM: usize = 64 << 10;

/// For one match or more.
pub(super) fn found(collection: Collection, matches: Vec<Bytes>) -> Response<Body> {
    let media_type = collection.media_type();
    if matches.len() == 1 {
        return respond(
            StatusCode::OK,
            HeaderValue::from_static(media_type),
            Body(matches.into()),
        );
    }
    // Drawn after the content is fixed, so no certificate can have been made to hold it.
    let boundary = HEXLOWER.encode(&random::<16>());
    let head = format!("--{boundary}\r\nContent-Type: {media_type}\r\n\r\n");
    let (mut pieces, mut joined) = (VecDeque::new(), Vec::new());
    for part in matches {
        joined.extend_from_slice(head.as_bytes());
        if part.len() < SHARED_FROM {
            joined.extend_from_slice(&part);
        } else {
            pieces.extend([std::mem::take(&mut joined).into(), part]);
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

pub(super) fn text(status: StatusCode, reason: impl Display) -> Response<Body> {
    let body = Body([format!("{reason}\n").into()].into());
    let response = respond(
        status,
        HeaderValue::from_static("text/plain; charset=utf-8"),
        body,
    );
    // The reason may quote the query.
    with(
        response,
        X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    )
}

pub(super) fn with(
    mut response: Response<Body>,
    name: HeaderName,
    value: HeaderValue,
) -> Response<Body> {
    response.headers_mut().insert(name, value);
    response
}

fn respond(status: StatusCode, content_type: HeaderValue, body: Body) -> Response<Body> {
    let (len, mut response) = (body.len(), Response::new(body));
    *response.status_mut() = status;
    response.headers_mut().extend([
        (CONTENT_TYPE, content_type),
        (CONTENT_LENGTH, len.into()),
        (CACHE_CONTROL, HeaderValue::from_static("no-cache")),
    ]);
    response
}
