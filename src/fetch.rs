//! The requests that the crate makes on its own account, for certificates, keys and CRLs.
//!
//! A [`Fetcher`] sends a GET over whichever [`HttpClient`] the user brings, with limits on size,
//! time and redirects. The helpers after it parse and show the URLs of such requests.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, LOCATION};
use http::response::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::{LengthLimitError, Limited};
use tower::{Service, ServiceExt};

use crate::error::{Escaped, RedactedUrl, opaque_error};
use crate::support::any_body::{AnyBody, erase, read_to_end};
use crate::support::task::BoxFuture;
use crate::support::{login, redirect};
use crate::{BoxError, ParseError};

/// How many redirects one fetch follows, so that a loop of them ends.
const MAX_REDIRECTS: usize = 5;

/// An HTTP client that the crate can make its own requests with: any cloneable tower service of
/// `http::Request`.
///
/// hyper-util's client is one, and so is an axum `Router`. It must not follow redirects by itself,
/// since the crate checks each redirect before it follows it. `B` is the type of its request
/// bodies.
pub trait HttpClient<B>: Clone + Send + Sync + 'static + sealed::Sealed<B> {}

impl<B, S: Clone + Send + Sync + 'static + sealed::Sealed<B>> HttpClient<B> for S {}

type ResponseFuture = BoxFuture<'static, Result<Response<AnyBody>, BoxError>>;

/// Keeps the method of [`HttpClient`] out of the public API. This is the sealed trait pattern, and
/// has nothing to do with the sealed protocol.
mod sealed {
    use super::*;

    pub trait Sealed<B> {
        fn send(self, request: Request<()>) -> ResponseFuture;
    }

    impl<S, B, R> Sealed<B> for S
    where
        S: Service<Request<B>, Response = Response<R>, Future: Send, Error: Into<BoxError>>
            + Send
            + 'static,
        B: Default + Send + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        fn send(self, request: Request<()>) -> ResponseFuture {
            let sending = self.oneshot(request.map(|()| B::default()));
            Box::pin(async move {
                let response = sending.await.map_err(Into::into)?;
                Ok(response.map(erase))
            })
        }
    }
}

opaque_error! {
    /// A fetch failed. Each protocol reports it as an error of its own.
    pub(crate) FetchError, Failure
}

impl FetchError {
    /// An error whose message is `url` and then `problem`, such as "could not be read".
    fn at(url: &Uri, kind: Failure, problem: &str) -> Self {
        Self::new(kind, format_args!("{} {problem}", Shown(url)))
    }
}

/// The kind of a [`FetchError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The status was neither 200 nor a redirect.
    Status(StatusCode),
    TooLarge,
    Timeout,
    /// A redirect was not allowed, or there were too many.
    Redirect,
    /// The client failed to send the request, or to read the body.
    Transport,
}

/// Fetches whole bodies into memory.
#[derive(Clone)]
pub(crate) struct Fetcher {
    /// The user's client. Its type is erased, so that a holder needs no type parameter for it.
    send: Arc<dyn Fn(Request<()>) -> ResponseFuture + Send + Sync>,
    /// How long one fetch may take, with all its redirects and its body.
    pub(crate) timeout: Duration,
}

impl Fetcher {
    pub(crate) fn new<B>(client: impl HttpClient<B>, timeout: Duration) -> Self {
        Self {
            send: Arc::new(move |request| client.clone().send(request)),
            timeout,
        }
    }

    /// The 200 response for `url`, with a body of at most `max_size` bytes.
    ///
    /// A redirect is followed only to an http or https URL that is `allowed`. The caller checks
    /// `url` itself.
    pub(crate) async fn get(
        &self,
        url: &Uri,
        max_size: usize,
        allowed: impl Fn(&Uri) -> bool + Send,
    ) -> Result<Response<Bytes>, FetchError> {
        let fetching = self.follow_redirects(url.clone(), max_size, allowed);
        match tokio::time::timeout(self.timeout, fetching).await {
            Ok(result) => result,
            Err(_) => {
                let problem = format!("took over {:?}", self.timeout);
                Err(FetchError::at(url, Failure::Timeout, &problem))
            }
        }
    }

    async fn follow_redirects(
        &self,
        mut url: Uri,
        max_size: usize,
        allowed: impl Fn(&Uri) -> bool,
    ) -> Result<Response<Bytes>, FetchError> {
        for _ in 0..=MAX_REDIRECTS {
            let (head, body) = self.get_once(&url).await?.into_parts();
            if redirect::is_redirect(head.status) {
                url = next_url(&url, &head, &allowed)?;
                continue;
            }
            if head.status != StatusCode::OK {
                let problem = format!("answered {}", head.status);
                return Err(FetchError::at(&url, Failure::Status(head.status), &problem));
            }

            let bytes = read_body(&url, body, max_size).await?;
            return Ok(Response::from_parts(head, bytes));
        }

        let problem = format!("is behind more than {MAX_REDIRECTS} redirects");
        Err(FetchError::at(&url, Failure::Redirect, &problem))
    }

    async fn get_once(&self, url: &Uri) -> Result<Response<AnyBody>, FetchError> {
        let request = Request::get(url)
            .header(ACCEPT_ENCODING, "identity")
            .header(CACHE_CONTROL, "no-cache")
            .body(())
            .expect("the parts are valid");
        (self.send)(request).await.map_err(|cause| {
            FetchError::at(url, Failure::Transport, "could not be reached").caused_by(cause)
        })
    }
}

impl fmt::Debug for Fetcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fetcher")
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

/// Where the redirect in `head` leads from `url`, if that is allowed.
fn next_url(url: &Uri, head: &Parts, allowed: impl Fn(&Uri) -> bool) -> Result<Uri, FetchError> {
    let location = head.headers.get(LOCATION).map(HeaderValue::as_bytes);
    let location = location.unwrap_or_default();

    match redirect::target(url, location) {
        Some(next) if is_web(&next) && allowed(&next) => Ok(next),
        _ => {
            let problem = format!(
                "redirects to \"{}\", which is not allowed",
                RedactedUrl(&String::from_utf8_lossy(location))
            );
            Err(FetchError::at(url, Failure::Redirect, &problem))
        }
    }
}

async fn read_body(url: &Uri, body: AnyBody, max_size: usize) -> Result<Bytes, FetchError> {
    let limited = erase(Limited::new(body, max_size));
    read_to_end(limited).await.map_err(|cause| {
        if cause.is::<LengthLimitError>() {
            let problem = format!("is over the limit of {max_size} bytes");
            FetchError::at(url, Failure::TooLarge, &problem)
        } else {
            FetchError::at(url, Failure::Transport, "could not be read").caused_by(cause)
        }
    })
}

/// Shows a parsed URL in a message, with `...` in place of its user and password. An HTTPSY key-id,
/// which also stands before the `@`, is no secret and is shown.
pub(crate) struct Shown<'a>(pub(crate) &'a Uri);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let url = self.0.to_string();
        match login::of(authority_of(self.0)) {
            Some(login) => {
                let hidden = url.replacen(&format!("{login}@"), "...@", 1);
                Escaped(&hidden).fmt(f)
            }
            // A password with a raw `/`, `?` or `#` reaches beyond the authority.
            None => RedactedUrl(&url).fmt(f),
        }
    }
}

/// Whether `url` is an http or https URL with a host.
pub(crate) fn is_web(url: &Uri) -> bool {
    matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some()
}

/// Parses an http or https URL that the user gave, which may have a password. `what` names the URL
/// in an error.
pub(crate) fn parse_web_url(what: &str, text: &str) -> Result<Uri, ParseError> {
    let Some(url) = text.parse().ok().filter(is_web) else {
        return Err(invalid_url(what, text, "expected an http or https URL"));
    };

    // In `http://user:pass/word@host`, the user's name would be taken for the host, and would be
    // sent the rest of the password.
    let authority = authority_of(&url);
    let has_at_beyond_authority = text.matches('@').count() > authority.matches('@').count();
    let after_login_and_ipv6 = authority.rsplit(['@', ']']).next().unwrap_or_default();
    let has_invalid_port = after_login_and_ipv6.contains(':') && url.port().is_none();
    if has_at_beyond_authority && has_invalid_port {
        let cause = "a password's /, ? and # must be percent-encoded";
        return Err(invalid_url(what, text, cause));
    }
    Ok(url)
}

/// The error for `text` that should have been a URL.
///
/// In such text a password may be anywhere before the last `@`, so all of that is left out. This
/// hides more than [`login::hide_in_malformed`], which keeps the scheme and a key-id.
pub(crate) fn invalid_url(what: &str, text: &str, cause: &str) -> ParseError {
    match text.rsplit_once('@') {
        Some((_, rest)) => ParseError::new(what, &format!("...@{rest}"), cause),
        None => ParseError::new(what, text, cause),
    }
}

fn authority_of(url: &Uri) -> &str {
    url.authority().map_or("", |authority| authority.as_str())
}
