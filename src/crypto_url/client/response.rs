//! Checks the head of a hashed response, and puts its body behind the hashes.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, TRAILER};
use http::{Response, StatusCode};
use http_body::Body as _;

use super::Body;
use super::layer::Settings;
use crate::crypto_url::content::{ContentCheck, Gate};
use crate::crypto_url::{ContentVerifier, Error, ErrorKind};
use crate::error::Escaped;

impl Settings {
    pub(super) async fn verify(
        &self,
        checks: Vec<ContentCheck>,
        response: Response<Body>,
    ) -> Result<Response<Body>, Error> {
        let (mut head, body) = response.into_parts();
        let (status, range) = (head.status, head.headers.get(CONTENT_RANGE));
        if !status.is_success() {
            return Err(Error::new(
                ErrorKind::Status,
                format_args!("the server answered {status}, expected 200 OK"),
            ));
        } else if status == StatusCode::PARTIAL_CONTENT || range.is_some() {
            let range = range
                .and_then(|range| range.to_str().ok())
                .unwrap_or("several ranges");
            let message = format!(
                "the server answered {status} with {}, expected the whole content",
                Escaped(range)
            );
            return Err(Error::new(ErrorKind::Partial, message));
        }
        ContentCheck::settle_type(&checks, &mut head.headers)?;
        // The hash is of the bytes as they came, so nobody may be told to decode them.
        head.headers.remove(CONTENT_ENCODING);
        head.headers.remove(TRAILER);

        let stated = head
            .headers
            .remove(CONTENT_LENGTH)
            .and_then(|len| len.to_str().ok()?.parse().ok());
        let declared = stated.or(body.size_hint().exact());
        head.headers
            .extend(stated.map(|len: u64| (CONTENT_LENGTH, len.into())));
        // Nobody reads a body that is said to be empty, so its verdict must come now.
        let is_empty = declared == Some(0)
            || matches!(status, StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT);
        let body = body.behind(Gate::new(
            ContentVerifier::of(checks),
            if is_empty { Some(0) } else { declared },
        ));
        Ok(Response::from_parts(
            head,
            if self.holds || is_empty {
                self.hold(body).await?
            } else {
                body
            },
        ))
    }
}
