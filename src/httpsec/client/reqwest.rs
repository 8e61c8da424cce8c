//! The client layer as reqwest middleware.

use http::header::COOKIE;
use http::{Extensions, HeaderValue, Request, Response};
use reqwest_middleware::{ClientWithMiddleware, Middleware, Next};

use super::transport::{Transport, transport_error};
use super::{HttpsecClientLayer, Idempotent};
use crate::httpsec::{Body, EndlessBody, Error, ErrorKind, Identity, Protocol};
use crate::reqwest::{Leak, RemainingMiddleware, passive_client};

impl HttpsecClientLayer {
    /// A reqwest client with this layer as its middleware, and with nothing beneath that would
    /// change messages.
    ///
    /// ```no_run
    /// # use tower_httpsec::{HttpsecClientLayer, Identity, Peer, Trust};
    /// # async fn run() -> Result<(), tower_httpsec::BoxError> {
    /// let identity = Identity::from_files("bob.key", "bob.crt")?;
    /// let layer = HttpsecClientLayer::sealed(identity, Trust::from_path("alice.crt")?);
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
        let leak = match self.protocol() {
            Protocol::Sealed => Leak::of(&client),
            Protocol::Standard => None,
        };
        let middleware = LeakCheckedLayer { layer: self, leak };
        let builder = reqwest_middleware::ClientBuilder::new(client);
        Ok(builder.with(middleware).build())
    }

    /// Makes one call as reqwest middleware.
    async fn send_through(
        &self,
        request: reqwest::Request,
        transport: ReqwestTransport<'_, '_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        let mut request = Request::<reqwest::Body>::try_from(request)?.map(Body::new);
        // reqwest's middleware keeps the caller's extensions beside the request.
        let extensions = &transport.rest.extensions;
        copy_extension::<Identity>(extensions, request.extensions_mut());
        copy_extension::<Idempotent>(extensions, request.extensions_mut());
        copy_extension::<EndlessBody>(extensions, request.extensions_mut());

        match self.0.clone().send(request, transport).await {
            Ok(response) => Ok(response.into()),
            Err(error) => Err(reqwest_middleware::Error::middleware(error)),
        }
    }
}

fn copy_extension<T: Clone + Send + Sync + 'static>(from: &Extensions, to: &mut Extensions) {
    if let Some(value) = from.get::<T>() {
        to.insert(value.clone());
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
        let transport = ReqwestTransport {
            rest: RemainingMiddleware { next, extensions },
            blocks_cookies: self.protocol() == Protocol::Sealed,
        };
        self.send_through(request, transport).await
    }
}

/// The layer as the middleware of a client that it built itself, and so could inspect.
struct LeakCheckedLayer {
    layer: HttpsecClientLayer,
    /// What the client would add outside the seal. If there is anything, every call fails.
    leak: Option<Leak>,
}

#[async_trait::async_trait]
impl Middleware for LeakCheckedLayer {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        if let Some(leak) = &self.leak {
            return Err(reqwest_middleware::Error::middleware(refusal(leak)));
        }
        let transport = ReqwestTransport {
            rest: RemainingMiddleware { next, extensions },
            blocks_cookies: false,
        };
        self.layer.send_through(request, transport).await
    }
}

/// The error for a call that was not sent, because the client would leak headers.
pub(super) fn refusal(leak: &Leak) -> Error {
    Error::new(ErrorKind::InvalidRequest, leak).with_unsent(true)
}

/// The middleware after the layer, and the reqwest client, as the transport of one call.
struct ReqwestTransport<'a, 'b> {
    rest: RemainingMiddleware<'a, 'b>,
    /// Whether the client may have a cookie store, whose cookies must not travel outside the seal.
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
        let response = self.rest.run(request).await.map_err(transport_error)?;
        Ok(response.map(Body::new))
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
