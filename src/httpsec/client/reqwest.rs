//! The client layer as reqwest middleware.

use http::{Extensions, Request, Response};
use reqwest_middleware::{ClientWithMiddleware, Middleware, Next};

use super::transport::{Transport, transport_error};
use super::{HttpsecClientLayer, Idempotent};
use crate::httpsec::{Body, EndlessBody, Error, Identity};
use crate::reqwest::{Rest, passive_client};

impl HttpsecClientLayer {
    /// A reqwest client with this layer as its middleware, and with nothing beneath that would change messages.
    ///
    /// ```no_run
    /// # use tower_httpsec::{HttpsecClientLayer, Identity, Peer, Trust};
    /// # async fn run() -> Result<(), tower_httpsec::BoxError> {
    /// let layer = HttpsecClientLayer::new(Identity::from_files("bob.key", "bob.crt")?, Trust::from_path("alice.crt")?);
    /// let client = layer.into_reqwest(reqwest::Client::builder())?;
    ///
    /// let response = client.post("http://127.0.0.1:3000/orders").json(&["pear"]).send().await?;
    /// println!("{:?} answered", response.extensions().get::<Peer>());
    /// # Ok(()) }
    /// ```
    ///
    /// To combine it with other middleware, start from [`passive_client`] and add this layer last.
    pub fn into_reqwest(self, builder: reqwest::ClientBuilder) -> reqwest::Result<ClientWithMiddleware> {
        Ok(reqwest_middleware::ClientBuilder::new(passive_client(builder)?).with(self).build())
    }
}

/// Its errors are `Error::Middleware`, and downcast to [`Error`].
#[async_trait::async_trait]
impl Middleware for HttpsecClientLayer {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        let (mut head, body) = Request::<reqwest::Body>::try_from(request)?.into_parts();
        extensions.get::<Identity>().map(|identity| head.extensions.insert(identity.clone()));
        extensions.get::<Idempotent>().map(|marker| head.extensions.insert(*marker));
        extensions.get::<EndlessBody>().map(|marker| head.extensions.insert(*marker));
        let response = self.0.send(&mut head, Body::new(body), &mut Rest { next, extensions }).await;
        Ok(response.map_err(reqwest_middleware::Error::middleware)?.into())
    }
}

impl Transport for Rest<'_, '_> {
    async fn send(&mut self, request: Request<Body>) -> Result<Response<Body>, Error> {
        Ok(self.run(request).await.map_err(transport_error)?.map(Body::new))
    }
}

impl From<Body> for reqwest::Body {
    fn from(body: Body) -> Self {
        if http_body::Body::is_end_stream(&body) { Self::default() } else { Self::wrap(body) }
    }
}
