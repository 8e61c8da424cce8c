//! One call: the request, its redirects, and the checks that they gather.

use http::header::ACCEPT_ENCODING;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, Uri};
use tower::ServiceExt;

use super::Body;
use super::layer::Settings;
use super::redirect::{self, Redirect};
use crate::BoxError;
use crate::crypto_url::content::ContentCheck;
use crate::crypto_url::pins::{PinnedClients, Pins};
use crate::crypto_url::profile::Checks;
use crate::crypto_url::{CryptoUrl, Error, ErrorKind};
use crate::support::login;
use crate::support::redirect::NextBody;

/// What the layer sends requests through: a tower service, or reqwest's remaining middleware.
pub(super) trait Transport<B>: Send {
    fn send(
        &mut self,
        request: Request<B>,
    ) -> impl Future<Output = Result<Response<Body>, Error>> + Send;
}

/// The result of a call.
pub(super) struct Fetched {
    pub(super) response: Response<Body>,
    /// Where the response came from, after any redirects.
    #[cfg_attr(
        not(feature = "reqwest"),
        allow(dead_code, reason = "only reqwest's responses have a URL")
    )]
    pub(super) url: Uri,
}

impl Settings {
    /// Sends `request`, follows its redirects, and checks the last response.
    pub(super) async fn exchange<B>(
        &self,
        request: Request<B>,
        inner: &mut impl Transport<B>,
    ) -> Result<Fetched, Error>
    where
        B: http_body::Body<Error: Into<BoxError>> + Default + Send + 'static,
    {
        let (mut head, mut body) = request.into_parts();
        // The URL is taken out, or a second layer beneath would follow the redirects, and this one
        // would not see them.
        let Some(crypto_url) = head.extensions.remove::<CryptoUrl>() else {
            return self
                .pass_through(Request::from_parts(head, body), inner)
                .await;
        };
        let mut checks = GatheredChecks::default();
        checks.add(self.profile.checks(&crypto_url)?)?;

        for _ in 0..=self.max_redirects {
            // Only the first request has the caller's body, which cannot be read twice.
            let has_body = !body.is_end_stream() && body.size_hint().exact() != Some(0);
            let mut response = self
                .send(&checks, head.clone(), std::mem::take(&mut body), inner)
                .await?;

            let Some(redirect) = Redirect::of(&response, &head.uri)? else {
                if !checks.content.is_empty() {
                    response = self.verify(checks.content, response).await?;
                }
                return Ok(Fetched {
                    response,
                    url: head.uri,
                });
            };

            let next_body = redirect.apply_to(&mut head);
            if next_body == NextBody::Resent && has_body {
                let why = "asks for the request's body again, which has been sent";
                return Err(redirect::refusal(&redirect.location, why));
            }
            if let Some(crypto_url) = &redirect.crypto_url {
                checks.add(self.profile.further_checks(crypto_url)?)?;
            }
        }

        Err(Error::new(
            ErrorKind::Redirect,
            format_args!(
                "the content is behind more than {} redirects",
                self.max_redirects
            ),
        ))
    }

    /// Sends a request that has no crypto URL, unless the settings require one.
    async fn pass_through<B>(
        &self,
        request: Request<B>,
        inner: &mut impl Transport<B>,
    ) -> Result<Fetched, Error> {
        if self.requires_crypto_data {
            return Err(Error::new(
                ErrorKind::NothingToCheck,
                "the request has no crypto URL; build it with `CryptoUrl::request`",
            ));
        }

        let url = request.uri().clone();
        let response = inner.send(request).await?;
        Ok(Fetched { response, url })
    }

    /// Sends one request: over a connection that enforces the pins if there are any, and otherwise
    /// through `inner`.
    async fn send<B>(
        &self,
        checks: &GatheredChecks,
        mut head: Parts,
        body: B,
        inner: &mut impl Transport<B>,
    ) -> Result<Response<Body>, Error>
    where
        B: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        if !checks.content.is_empty() {
            if head.method == Method::HEAD {
                return Err(Error::new(
                    ErrorKind::InvalidUrl,
                    "a HEAD response has no content to check the hash against",
                ));
            }
            // Content that the server compresses on the way would not match its hash.
            head.headers
                .insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }

        if checks.pins.is_empty() {
            return inner.send(Request::from_parts(head, body)).await;
        }
        let client = self.pinned_clients_for(&head.uri)?.get(&checks.pins);
        let request = Request::from_parts(head, Body::new(body));
        client.oneshot(request).await
    }

    /// The clients that enforce pins, or the reason why a pin cannot be enforced at `url`.
    fn pinned_clients_for(&self, url: &Uri) -> Result<&PinnedClients, Error> {
        let refusal = |why| {
            Error::new(
                ErrorKind::PinNotEnforced,
                format_args!("the URL has a pin, {why}; nothing was sent"),
            )
        };

        if url.scheme_str() != Some("https") {
            return Err(refusal("which can be enforced only over https"));
        }
        if let Some(authority) = url.authority()
            && login::key_id_of(authority.as_str()).is_some()
        {
            return Err(refusal(
                "and an HTTPSY key-id too, which would go unchecked",
            ));
        }
        self.pinned
            .as_deref()
            .ok_or_else(|| refusal("which this client cannot enforce without `enforce_pins`"))
    }
}

/// The checks of every crypto URL of a call so far, with the caller's first.
///
/// A redirect can add checks, but it can never remove or replace one.
#[derive(Default)]
struct GatheredChecks {
    /// The last response's body must pass each of these.
    content: Vec<ContentCheck>,
    /// Every further connection must pass each of these.
    pins: Vec<Pins>,
}

impl GatheredChecks {
    /// Adds the checks of one URL. It fails if the URL has any that an HTTP client cannot make.
    fn add(&mut self, mut checks: Checks) -> Result<(), Error> {
        if let Some(content) = checks.content.take()
            && !self.content.contains(&content)
        {
            self.content.push(content);
        }
        if let Some(pins) = checks.pins.take()
            && !self.pins.contains(&pins)
        {
            self.pins.push(pins);
        }
        checks.refuse_rest("an HTTP client")
    }
}
