//! One call: the request, its redirects, and the checks that they gather.

use http::header::ACCEPT_ENCODING;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, Uri};
use tower::ServiceExt;

use super::layer::Settings;
use super::{Body, redirect};
use crate::BoxError;
use crate::crypto_url::content::ContentCheck;
use crate::crypto_url::pins::Pins;
use crate::crypto_url::profile::Checks;
use crate::crypto_url::{CryptoUrl, Error, ErrorKind};
use crate::support::login;

/// Whatever is beneath the layer.
pub(super) trait Transport<B>: Send {
    fn send(
        &mut self,
        request: Request<B>,
    ) -> impl Future<Output = Result<Response<Body>, Error>> + Send;
}

/// The checks of every URL so far, the caller's first. It only grows.
#[derive(Default)]
struct Gathered {
    content: Vec<ContentCheck>,
    pins: Vec<Pins>,
}

impl Gathered {
    fn add(&mut self, mut checks: Checks) -> Result<(), Error> {
        self.content.extend(
            checks
                .content
                .take()
                .filter(|check| !self.content.contains(check)),
        );
        self.pins
            .extend(checks.pins.take().filter(|pins| !self.pins.contains(pins)));
        checks.refuse_rest("an HTTP client")
    }
}

impl Settings {
    /// The response, and the URL that it came from.
    pub(super) async fn exchange<B>(
        &self,
        request: Request<B>,
        inner: &mut impl Transport<B>,
    ) -> Result<(Response<Body>, Uri), Error>
    where
        B: http_body::Body<Error: Into<BoxError>> + Default + Send + 'static,
    {
        let (mut head, mut body) = request.into_parts();
        // Taken out, so that a second layer beneath does not follow the redirects unseen.
        let Some(url) = head.extensions.remove::<CryptoUrl>() else {
            if self.requires_crypto_data {
                return Err(Error::new(
                    ErrorKind::NothingToCheck,
                    "the request has no crypto URL; build it with `CryptoUrl::request`",
                ));
            }
            let uri = head.uri.clone();
            return Ok((inner.send(Request::from_parts(head, body)).await?, uri));
        };
        let mut gathered = Gathered::default();
        gathered.add(self.profile.checks(&url)?)?;
        for _ in 0..=self.max_redirects {
            let has_body = !body.is_end_stream() && body.size_hint().exact() != Some(0);
            let response = self
                .send(&gathered, head.clone(), std::mem::take(&mut body), inner)
                .await?;
            match redirect::follow(&mut head, has_body, &response)? {
                None if gathered.content.is_empty() => return Ok((response, head.uri)),
                None => return Ok((self.verify(gathered.content, response).await?, head.uri)),
                Some(redirect::Hop {
                    crypto_url: Some(url),
                }) => gathered.add(self.profile.further_checks(&url)?)?,
                Some(_) => {}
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

    async fn send<B>(
        &self,
        gathered: &Gathered,
        mut head: Parts,
        body: B,
        inner: &mut impl Transport<B>,
    ) -> Result<Response<Body>, Error>
    where
        B: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        if !gathered.content.is_empty() {
            if head.method == Method::HEAD {
                return Err(Error::new(
                    ErrorKind::InvalidUrl,
                    "a HEAD response has no content to check the hash against",
                ));
            }
            head.headers
                .insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        let refuse = |why| {
            Err(Error::new(
                ErrorKind::PinNotEnforced,
                format_args!("the URL has a pin, {why}; nothing was sent"),
            ))
        };
        match &self.pinned {
            _ if gathered.pins.is_empty() => inner.send(Request::from_parts(head, body)).await,
            _ if head.uri.scheme_str() != Some("https") => {
                refuse("which can be enforced only over https")
            }
            _ if head
                .uri
                .authority()
                .is_some_and(|authority| login::key_id_of(authority.as_str()).is_some()) =>
            {
                refuse("and an HTTPSY key-id too, which would go unchecked")
            }
            None => refuse("which this client cannot enforce without `enforce_pins`"),
            Some(clients) => {
                clients
                    .get(&gathered.pins)
                    .oneshot(Request::from_parts(head, Body::new(body)))
                    .await
            }
        }
    }
}
