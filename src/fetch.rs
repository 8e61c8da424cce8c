//! GET with limits on size, time and redirects, over whichever client the user brings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, LOCATION};
use http::{Request, Response, StatusCode, Uri};
use http_body_util::{LengthLimitError, Limited};
use tower::{Service, ServiceExt};

use crate::error::{Escaped, opaque_error};
use crate::support::any_body::{AnyBody, erase, read_to_end};
use crate::support::task::BoxFuture;
use crate::support::{login, redirect};
use crate::{BoxError, ParseError};

pub(crate) use crate::support::redirect::resolve;

const MAX_REDIRECTS: usize = 5;

/// An HTTP client that the crate can make its own requests with: any cloneable tower service of
/// `http::Request`.
///
/// hyper-util's client is one, and so is an axum `Router`. It must not follow redirects by itself,
/// since each is checked first. `B` is the type of its request bodies.
pub trait HttpClient<B>: Clone + Send + Sync + 'static + sealed::Sealed<B> {}

impl<B, S: Clone + Send + Sync + 'static + sealed::Sealed<B>> HttpClient<B> for S {}

type Reply = BoxFuture<'static, Result<Response<AnyBody>, BoxError>>;

mod sealed {
    use super::*;

    pub trait Sealed<B> {
        fn send(self, request: Request<()>) -> Reply;
    }

    impl<S, B, R> Sealed<B> for S
    where
        S: Service<Request<B>, Response = Response<R>, Future: Send, Error: Into<BoxError>>
            + Send
            + 'static,
        B: Default + Send + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        fn send(self, request: Request<()>) -> Reply {
            let response = self.oneshot(request.map(|()| B::default()));
            Box::pin(async move { Ok(response.await.map_err(Into::into)?.map(erase)) })
        }
    }
}

opaque_error! {
    /// A fetch failed. Each protocol reports it as an error of its own.
    pub(crate) FetchError, Failure
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Status(StatusCode),
    TooLarge,
    Timeout,
    Redirect,
    Transport,
}

#[derive(Clone)]
pub(crate) struct Fetcher {
    send: Arc<dyn Fn(Request<()>) -> Reply + Send + Sync>,
    pub(crate) timeout: Duration,
}

impl Fetcher {
    pub(crate) fn new<B>(client: impl HttpClient<B>, timeout: Duration) -> Self {
        Self {
            send: Arc::new(move |request| client.clone().send(request)),
            timeout,
        }
    }

    /// The 200 response for `url`, following only redirects that are `allowed`.
    pub(crate) async fn get(
        &self,
        url: &Uri,
        max_size: usize,
        allowed: impl Fn(&Uri) -> bool + Send,
    ) -> Result<Response<Bytes>, FetchError> {
        let fetched =
            tokio::time::timeout(self.timeout, self.follow(url.clone(), max_size, allowed)).await;
        fetched.map_err(|_| {
            FetchError::new(
                Failure::Timeout,
                format_args!("{} took over {:?}", Shown(url), self.timeout),
            )
        })?
    }

    async fn follow(
        &self,
        mut url: Uri,
        max_size: usize,
        allowed: impl Fn(&Uri) -> bool,
    ) -> Result<Response<Bytes>, FetchError> {
        for _ in 0..=MAX_REDIRECTS {
            let fail = |kind, what: fmt::Arguments<'_>| {
                FetchError::new(kind, format_args!("{} {what}", Shown(&url)))
            };
            let request = Request::get(&url)
                .header(ACCEPT_ENCODING, "identity")
                .header(CACHE_CONTROL, "no-cache");
            let reply = (self.send)(request.body(()).expect("the parts are valid")).await;
            let (head, body) = reply
                .map_err(|cause| {
                    fail(Failure::Transport, format_args!("could not be reached")).caused_by(cause)
                })?
                .into_parts();
            if redirect::is_redirect(head.status) {
                let location = head
                    .headers
                    .get(LOCATION)
                    .map_or(&[][..], |location| location.as_bytes());
                let next = redirect::target(&url, location);
                let location = String::from_utf8_lossy(location);
                let next = next.filter(|next| is_web(next) && allowed(next));
                url = next.ok_or_else(|| {
                    fail(
                        Failure::Redirect,
                        format_args!(
                            "redirects to \"{}\", which is not allowed",
                            Escaped(&login::hide(&location))
                        ),
                    )
                })?;
                continue;
            }
            if head.status != StatusCode::OK {
                return Err(fail(
                    Failure::Status(head.status),
                    format_args!("answered {}", head.status),
                ));
            }
            let bytes = read_to_end(erase(Limited::new(body, max_size))).await;
            let bytes = bytes.map_err(|cause| match cause.is::<LengthLimitError>() {
                true => fail(
                    Failure::TooLarge,
                    format_args!("is over the limit of {max_size} bytes"),
                ),
                false => {
                    fail(Failure::Transport, format_args!("could not be read")).caused_by(cause)
                }
            })?;
            return Ok(Response::from_parts(head, bytes));
        }
        Err(FetchError::new(
            Failure::Redirect,
            format_args!(
                "{} is behind more than {MAX_REDIRECTS} redirects",
                Shown(&url)
            ),
        ))
    }
}

impl fmt::Debug for Fetcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fetcher")
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

/// A URL for a message, without its user and password. An HTTPSY key-id stands in their place, and
/// is no secret.
pub(crate) struct Shown<'a>(pub(crate) &'a Uri);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = self
            .0
            .authority()
            .map_or("", |authority| authority.as_str());
        let url = self.0.to_string();
        match login::of(authority) {
            Some(login) => Escaped(&url.replacen(&format!("{login}@"), "...@", 1)).fmt(f),
            None => Escaped(&login::hide(&url)).fmt(f),
        }
    }
}

pub(crate) fn is_web(url: &Uri) -> bool {
    matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some()
}

/// For a URL that the user gave, which may have a password.
pub(crate) fn parse_web_url(what: &str, text: &str) -> Result<Uri, ParseError> {
    let url = text.parse().ok().filter(is_web);
    let url = url.ok_or_else(|| invalid_url(what, text, "expected an http or https URL"))?;
    // The user's name would be taken for the host, and be sent the rest of the password.
    let authority = url.authority().map_or("", |authority| authority.as_str());
    let port = authority
        .rsplit(['@', ']'])
        .next()
        .and_then(|host| host.split_once(':'));
    if text.matches('@').count() > authority.matches('@').count()
        && port.is_some()
        && url.port().is_none()
    {
        return Err(invalid_url(
            what,
            text,
            "a password's /, ? and # must be percent-encoded",
        ));
    }
    Ok(url)
}

/// In text that is no good URL, a password may be anywhere before the last `@`.
pub(crate) fn invalid_url(what: &str, text: &str, cause: &str) -> ParseError {
    let hidden = text.rsplit_once('@').map(|(_, rest)| format!("...@{rest}"));
    ParseError::new(what, hidden.as_deref().unwrap_or(text), cause)
}
