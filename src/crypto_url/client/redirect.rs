//! Turns a request into the one that a redirect asks for.

use http::header::{self, LOCATION};
use http::request::Parts;
use http::{HeaderValue, Response, Uri};

use crate::ParseError;
use crate::crypto_url::{CryptoUrl, Error, ErrorKind};
use crate::error::Escaped;
use crate::fetch::is_web;
use crate::support::login;
use crate::support::redirect::{self, NextBody};

/// Where a `Location` leads from `base`, as the layer reads it.
///
/// Mirrors write raw UTF-8, spaces and brackets there. This escapes them, and drops a fragment.
pub fn resolve_location(base: &Uri, location: &HeaderValue) -> Result<Uri, ParseError> {
    redirect::target(base, location.as_bytes()).ok_or_else(|| {
        let text = String::from_utf8_lossy(location.as_bytes());
        ParseError::new(
            "a location",
            &text,
            "expected a path, or a URL whose host is in ASCII",
        )
    })
}

pub(super) struct Hop {
    pub(super) crypto_url: Option<CryptoUrl>,
}

/// `None` if the response is no redirect.
pub(super) fn follow<B>(
    head: &mut Parts,
    has_body: bool,
    response: &Response<B>,
) -> Result<Option<Hop>, Error> {
    let status = response.status();
    let Some(header) = response
        .headers()
        .get(LOCATION)
        .filter(|_| redirect::is_redirect(status))
    else {
        return Ok(None);
    };
    let (location, base) = (
        String::from_utf8_lossy(header.as_bytes()),
        head.uri.to_string(),
    );
    let refuse = |why| {
        Error::new(
            ErrorKind::Redirect,
            format_args!(
                "the redirect to \"{}\" {why}",
                Escaped(&login::hide(&location))
            ),
        )
    };

    let crypto_url =
        CryptoUrl::has_prefix(&location).then(|| location.parse::<CryptoUrl>()?.resolve(&base));
    let crypto_url = crypto_url
        .transpose()
        .map_err(|cause| refuse("is not a valid crypto URL").caused_by(cause))?;
    let next = match &crypto_url {
        Some(url) => url.target().parse().ok(),
        None => resolve_location(&head.uri, header).ok(),
    };
    let is_same_origin =
        |next: &Uri| (next.scheme(), next.authority()) == (head.uri.scheme(), head.uri.authority());
    let next = next.filter(|next| is_web(next) || is_same_origin(next));
    let next: Uri = next.ok_or_else(|| refuse("is not to an http or https URL"))?;

    if !is_same_origin(&next) {
        for name in [
            header::AUTHORIZATION,
            header::COOKIE,
            header::PROXY_AUTHORIZATION,
            header::HOST,
        ] {
            head.headers.remove(name);
        }
    }
    let next_body = redirect::rewrite_method(head, status);
    if next_body == NextBody::Resent && has_body {
        return Err(refuse(
            "asks for the request's body again, which has been sent",
        ));
    }
    head.uri = next;
    Ok(Some(Hop { crypto_url }))
}
