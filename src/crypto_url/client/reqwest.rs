//! The layer as reqwest middleware.

use http::{Extensions, Request, Response};
use reqwest_middleware::{ClientWithMiddleware, Middleware, Next, RequestBuilder};

use super::exchange::{Fetched, Transport};
use super::{Body, CryptoUrlVerifyLayer};
use crate::crypto_url::{CryptoUrl, Error};
use crate::reqwest::{RemainingMiddleware, passive_client, set_url};

impl CryptoUrlVerifyLayer {
    /// A reqwest client with this layer as its middleware, and with nothing beneath that would
    /// change messages.
    ///
    /// ```no_run
    /// # use tower_httpsec::{CryptoUrlVerifyLayer, crypto_url::{CryptoUrl, Profile}};
    /// # async fn run(url: CryptoUrl) -> Result<(), tower_httpsec::BoxError> {
    /// let client = CryptoUrlVerifyLayer::new().profile(Profile::download()).into_reqwest(reqwest::Client::builder())?;
    /// let verified = url.reqwest(&client).send().await?.bytes().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// To combine it with other middleware, start from [`passive_client`].
    pub fn into_reqwest(
        self,
        builder: reqwest::ClientBuilder,
    ) -> reqwest::Result<ClientWithMiddleware> {
        let client = passive_client(builder)?;
        Ok(reqwest_middleware::ClientBuilder::new(client)
            .with(self)
            .build())
    }
}

impl CryptoUrl {
    /// As [`request`](Self::request), for a client from [`CryptoUrlVerifyLayer::into_reqwest`].
    pub fn reqwest(&self, client: &ClientWithMiddleware) -> RequestBuilder {
        client.get(self.target()).with_extension(self.clone())
    }
}

/// The layer's errors come as `reqwest_middleware::Error::Middleware`, and downcast to [`Error`].
/// If reading the body fails, reqwest's error has the layer's among its sources.
#[async_trait::async_trait]
impl Middleware for CryptoUrlVerifyLayer {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        let Self(settings) = self;
        let crypto_url = extensions.get::<CryptoUrl>().cloned();
        if crypto_url.is_none() && !settings.requires_crypto_data {
            return next.run(request, extensions).await;
        }

        // Middleware has its extensions beside the request, and `exchange` looks in the request.
        let mut request = Request::<reqwest::Body>::try_from(request)?;
        if let Some(crypto_url) = crypto_url {
            request.extensions_mut().insert(crypto_url);
        }
        let Fetched { mut response, url } = settings
            .exchange(request, &mut RemainingMiddleware { next, extensions })
            .await
            .map_err(reqwest_middleware::Error::middleware)?;

        let url =
            reqwest::Url::parse(&url.to_string()).map_err(reqwest_middleware::Error::middleware)?;
        set_url(&mut response, url);
        Ok(response.into())
    }
}

impl Transport<reqwest::Body> for RemainingMiddleware<'_, '_> {
    async fn send(&mut self, request: Request<reqwest::Body>) -> Result<Response<Body>, Error> {
        let response = self.run(request).await.map_err(Error::transport)?;
        Ok(response.map(Body::new))
    }
}

impl From<Body> for reqwest::Body {
    fn from(body: Body) -> Self {
        Self::wrap(body)
    }
}
