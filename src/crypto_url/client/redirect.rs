//! The layer's policy for redirects: where they may lead, and which headers go along.

use http::header::{AUTHORIZATION, COOKIE, HOST, LOCATION, PROXY_AUTHORIZATION};
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode, Uri};

use crate::ParseError;
use crate::crypto_url::{CryptoUrl, Error, ErrorKind};
use crate::error::RedactedUrl;
use crate::fetch::is_web;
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

/// A redirect to a URL that the layer may request.
pub(super) struct Redirect {
    status: StatusCode,
    /// The `Location` as the server wrote it, for messages.
    pub(super) location: String,
    /// The URL of the next request.
    target: Uri,
    /// The `Location`, if it is a crypto URL. Its checks are added to those of the call.
    pub(super) crypto_url: Option<CryptoUrl>,
}

impl Redirect {
    /// Reads the response to a request for `base`. It gives `None` if that is no redirect, and an
    /// error if the redirect must not be followed.
    pub(super) fn of<B>(response: &Response<B>, base: &Uri) -> Result<Option<Self>, Error> {
        let status = response.status();
        if !redirect::is_redirect(status) {
            return Ok(None);
        }
        let Some(header) = response.headers().get(LOCATION) else {
            return Ok(None);
        };
        let location = String::from_utf8_lossy(header.as_bytes()).into_owned();

        let crypto_url = parse_crypto_url(&location, base)?;
        let target = match &crypto_url {
            Some(url) => url.target().parse().ok(),
            None => redirect::target(base, header.as_bytes()),
        };
        // A scheme such as httpsy is allowed only within the origin that was asked already.
        let Some(target) = target.filter(|target| is_web(target) || is_same_origin(target, base))
        else {
            return Err(refusal(&location, "is not to an http or https URL"));
        };

        Ok(Some(Self {
            status,
            location,
            target,
            crypto_url,
        }))
    }

    /// Turns the head of the redirected request into that of the next one.
    pub(super) fn apply_to(&self, head: &mut Parts) -> NextBody {
        // These headers were meant for the origin that is being left.
        if !is_same_origin(&self.target, &head.uri) {
            for name in [AUTHORIZATION, COOKIE, PROXY_AUTHORIZATION, HOST] {
                head.headers.remove(name);
            }
        }
        head.uri = self.target.clone();
        redirect::rewrite_method(head, self.status)
    }
}

/// The error for a redirect to `location` that is not followed.
pub(super) fn refusal(location: &str, why: &str) -> Error {
    Error::new(
        ErrorKind::Redirect,
        format_args!("the redirect to \"{}\" {why}", RedactedUrl(location)),
    )
}

/// The crypto URL in a `Location`, resolved against `base`, or `None` if it holds an ordinary URL.
fn parse_crypto_url(location: &str, base: &Uri) -> Result<Option<CryptoUrl>, Error> {
    if !CryptoUrl::has_prefix(location) {
        return Ok(None);
    }
    let parsed = location.parse::<CryptoUrl>();
    match parsed.and_then(|url| url.resolve(&base.to_string())) {
        Ok(url) => Ok(Some(url)),
        Err(cause) => Err(refusal(location, "is not a valid crypto URL").caused_by(cause)),
    }
}

fn is_same_origin(a: &Uri, b: &Uri) -> bool {
    a.scheme() == b.scheme() && a.authority() == b.authority()
}
