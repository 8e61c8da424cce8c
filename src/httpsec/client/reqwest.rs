//! The client layer as reqwest middleware.

use http::header::COOKIE;
use http::{Extensions, HeaderValue, Request, Response};
use reqwest_middleware::{ClientWithMiddleware, Middleware, Next};

use super::transport::{Transport, transport_error};
use super::{HttpsecClientLayer, Idempotent};
use crate::httpsec::{Body, EndlessBody, Error, ErrorKind, Identity, Protocol};
use crate::reqwest::{Leak, Rest, passive_client};

impl HttpsecClientLayer {
    /// A reqwest client with this layer as its middleware, and with nothing beneath that would
    /// change messages.
    ///
    /// ```no_run
    /// # use tower_httpsec::{HttpsecClientLayer, Identity, Peer, Trust};
    /// # async fn run() -> Result<(), tower_httpsec::BoxError> {
    /// let layer = HttpsecClientLayer::sealed(Identity::from_files("bob.key", "bob.crt")?, Trust::from_path("alice.crt")?);
    /// let client = layer.into_reqwest(reqwest::Client::builder())?;
    ///
    /// let response = client.post("http://127.0.0.1:3000/orders").json(&["pear"]).send().await?;
    /// println!("{:?} answered", response.extensions().get::<Peer>());
    /// # Ok(()) }
    /// ```
    ///
    /// When sealed, each call fails if `builder` has default headers or a cookie store, which
    /// reqwest would add outside the seal. Set such headers on the request, or in other middleware.
    ///
    /// To combine it with other middleware, start from [`passive_client`] and add this layer last.
    pub fn into_reqwest(
        self,
        builder: reqwest::ClientBuilder,
    ) -> reqwest::Result<ClientWithMiddleware> {
        let client = passive_client(builder)?;
        let leak = Leak::of(&client).filter(|_| self.protocol() == Protocol::Sealed);
        Ok(reqwest_middleware::ClientBuilder::new(client)
            .with(LeakCheckedLayer(self, leak))
            .build())
    }

    async fn send_through(
        &self,
        request: reqwest::Request,
        transport: ReqwestTransport<'_, '_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        let ((mut head, body), extensions) = (
            Request::<reqwest::Body>::try_from(request)?.into_parts(),
            &transport.rest.extensions,
        );
        extensions
            .get::<Identity>()
            .map(|identity| head.extensions.insert(identity.clone()));
        extensions
            .get::<Idempotent>()
            .map(|marker| head.extensions.insert(*marker));
        extensions
            .get::<EndlessBody>()
            .map(|marker| head.extensions.insert(*marker));
        let response = self
            .0
            .clone()
            .send(Request::from_parts(head, Body::new(body)), transport)
            .await;
        Ok(response
            .map_err(reqwest_middleware::Error::middleware)?
            .into())
    }
}

/// Its errors are `Error::Middleware`, and downcast to [`Error`].
///
/// Middleware cannot see the client beneath it, whose default headers **travel in the clear** when
/// sealed. A cookie store's cookies are held back, but only over a [`passive_client`]: reqwest adds
/// them again when it follows a redirect, which anyone on the path can forge.
/// [`into_reqwest`](HttpsecClientLayer::into_reqwest) rules out both.
#[async_trait::async_trait]
impl Middleware for HttpsecClientLayer {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        let blocks_cookies = self.protocol() == Protocol::Sealed;
        self.send_through(
            request,
            ReqwestTransport {
                rest: Rest { next, extensions },
                blocks_cookies,
            },
        )
        .await
    }
}

/// The layer over a client whose settings are known.
struct LeakCheckedLayer(HttpsecClientLayer, Option<Leak>);

#[async_trait::async_trait]
impl Middleware for LeakCheckedLayer {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        if let Some(leak) = &self.1 {
            return Err(reqwest_middleware::Error::middleware(refusal(leak)));
        }
        self.0
            .send_through(
                request,
                ReqwestTransport {
                    rest: Rest { next, extensions },
                    blocks_cookies: false,
                },
            )
            .await
    }
}

pub(super) fn refusal(leak: &Leak) -> Error {
    Error::new(ErrorKind::InvalidRequest, leak).unsent(true)
}

struct ReqwestTransport<'a, 'b> {
    rest: Rest<'a, 'b>,
    blocks_cookies: bool,
}

impl Transport for ReqwestTransport<'_, '_> {
    async fn send(&mut self, mut request: Request<Body>) -> Result<Response<Body>, Error> {
        if self.blocks_cookies {
            // reqwest adds its store's cookies only to a request that has no such header.
            request
                .headers_mut()
                .entry(COOKIE)
                .or_insert(HeaderValue::from_static(""));
        }
        Ok(self
            .rest
            .run(request)
            .await
            .map_err(transport_error)?
            .map(Body::new))
    }
}

impl From<Body> for reqwest::Body {
    fn from(body: Body) -> Self {
        if http_body::Body::is_end_stream(&body) {
            Self::default()
        } else {
            Self::wrap(body)
        }
    }
}
