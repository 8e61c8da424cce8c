//! Checks the head of a hashed response, and puts its body behind the hashes.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, TRAILER};
use http::response::Parts;
use http::{HeaderMap, Response, StatusCode};
use http_body::Body as _;

use super::Body;
use super::layer::Settings;
use crate::crypto_url::content::{ContentCheck, Gate};
use crate::crypto_url::{ContentVerifier, Error, ErrorKind};
use crate::error::Escaped;

impl Settings {
    /// Returns `response` with a body that fails unless it passes every one of `checks`.
    pub(super) async fn verify(
        &self,
        checks: Vec<ContentCheck>,
        response: Response<Body>,
    ) -> Result<Response<Body>, Error> {
        let (mut head, body) = response.into_parts();
        check_whole_content(&head)?;
        ContentCheck::settle_type(&checks, &mut head.headers)?;
        // The hash is of the bytes as they came, so the caller must not be told to decode them.
        head.headers.remove(CONTENT_ENCODING);
        // The checked body has no trailers.
        head.headers.remove(TRAILER);

        let content_length = normalize_content_length(&mut head.headers);
        let declared_len = match head.status {
            StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT => Some(0),
            _ => content_length.or(body.size_hint().exact()),
        };
        let mut body = body.behind(Gate::new(ContentVerifier::of(checks), declared_len));

        // A caller need not read a body that is said to be empty, and would then never learn that
        // it fails. So such a body is always checked before the response is returned.
        if self.holds || declared_len == Some(0) {
            body = self.hold(body).await?;
        }
        Ok(Response::from_parts(head, body))
    }
}

/// Refuses a response whose body is an error page, or only a part of the content.
fn check_whole_content(head: &Parts) -> Result<(), Error> {
    let status = head.status;
    if !status.is_success() {
        return Err(Error::new(
            ErrorKind::Status,
            format_args!("the server answered {status}, expected 200 OK"),
        ));
    }

    let range = head.headers.get(CONTENT_RANGE);
    if status == StatusCode::PARTIAL_CONTENT || range.is_some() {
        // A 206 with several ranges names them in its body, and has no `Content-Range`.
        let range = range
            .and_then(|range| range.to_str().ok())
            .unwrap_or("several ranges");
        let message = format!(
            "the server answered {status} with {}, expected the whole content",
            Escaped(range)
        );
        return Err(Error::new(ErrorKind::Partial, message));
    }
    Ok(())
}

/// Returns the `Content-Length`, and leaves just that number in the header, so that the caller sees
/// the length that is enforced. A header that is no number is removed.
fn normalize_content_length(headers: &mut HeaderMap) -> Option<u64> {
    let header = headers.remove(CONTENT_LENGTH)?;
    let len: u64 = header.to_str().ok()?.parse().ok()?;
    headers.insert(CONTENT_LENGTH, len.into());
    Some(len)
}
