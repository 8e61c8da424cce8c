//! reqwest beneath the crate's layers.
//!
//! reqwest decompresses, follows redirects and retries beneath anything that wraps it, where a
//! layer cannot verify what it did. [`passive_client`] turns those off. Each client layer also has
//! an `into_reqwest` method, which does that and adds the layer as middleware.
//!
//! reqwest also adds a builder's default headers, and its cookie store's cookies, beneath anything
//! that wraps it. With a sealed layer they would travel in the clear and never reach the handler,
//! so `into_reqwest` and [`ReqwestService`] then fail before anything is sent. Set such headers on
//! each request, or in middleware above the layer. A user agent is allowed, and only proxies see
//! it.
//!
//! ```no_run
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_httpsec::reqwest::ReqwestService;
//! use tower_httpsec::{HttpsecClientLayer, Identity, Trust};
//!
//! # async fn run() -> Result<(), tower_httpsec::BoxError> {
//! let client = ServiceBuilder::new()
//!     .layer(HttpsecClientLayer::sealed(Identity::from_files("bob.key", "bob.crt")?, Trust::from_path("alice.crt")?))
//!     .service(ReqwestService::new(reqwest::Client::builder())?);
//!
//! let request = http::Request::get("http://127.0.0.1:3000/").body(String::new())?;
//! let response = reqwest::Response::from(client.oneshot(request).await?);
//! println!("{} says {}", response.url().clone(), response.text().await?);
//! # Ok(()) }
//! ```

use std::task::{Context, Poll};

use http::{Extensions, Request, Response, StatusCode};
use reqwest::{Body, Client, ClientBuilder, ResponseBuilderExt};
use reqwest_middleware::Next;
use tower::Service;

use crate::BoxError;
use crate::support::task::opaque_future;

mod leak;

pub(crate) use leak::Leak;

/// Builds a client that sends each request once and returns the response as it came.
///
/// Leave `Content-*` headers out of the builder's default headers: they would be added after the
/// MAC.
pub fn passive_client(builder: ClientBuilder) -> reqwest::Result<Client> {
    let builder = builder.no_gzip().no_brotli().no_zstd().no_deflate();
    builder
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .build()
}

/// A [`passive_client`] as a tower service of `http::Request`.
///
/// A response converts to a `reqwest::Response` that has its URL.
#[derive(Clone, Debug)]
pub struct ReqwestService(Client, Option<Leak>);

impl ReqwestService {
    /// Builds the client.
    pub fn new(builder: ClientBuilder) -> reqwest::Result<Self> {
        let client = passive_client(builder)?;
        let leak = Leak::of(&client);
        Ok(Self(client, leak))
    }
}

impl<B: Into<Body>> Service<Request<B>> for ReqwestService {
    type Response = Response<Body>;
    type Error = reqwest::Error;
    type Future = ReqwestFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<reqwest::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> ReqwestFuture {
        if let Some(leak) = self.1.as_ref().filter(|_| is_sealed(&request)) {
            // Only reqwest can make its error, so the layer above makes one of this.
            let refusal = Response::builder()
                .status(StatusCode::BAD_REQUEST)
                .extension(leak.clone())
                .body(Body::default());
            return ReqwestFuture(Box::pin(async { Ok(refusal.expect("it has no header")) }));
        }
        let response = request.try_into().map(|request| self.0.execute(request));
        ReqwestFuture(Box::pin(async move { Ok(into_http(response?.await?)) }))
    }
}

opaque_future! {
    /// The response future of [`ReqwestService`].
    ReqwestFuture, reqwest::Result<Response<Body>>
}

/// The middleware after one of ours, and the client.
pub(crate) struct Rest<'a, 'b> {
    pub(crate) next: Next<'a>,
    pub(crate) extensions: &'b mut Extensions,
}

impl Rest<'_, '_> {
    pub(crate) async fn run(
        &mut self,
        request: Request<impl Into<Body>>,
    ) -> Result<Response<Body>, BoxError> {
        let request = reqwest::Request::try_from(request)?;
        let url = request.url().clone();
        let response = self.next.clone().run(request, self.extensions).await?;
        if *response.url() != url {
            return Err(
                "reqwest followed a redirect beneath the layer; build it with `passive_client`"
                    .into(),
            );
        }
        Ok(into_http(response))
    }
}

/// reqwest's own conversion drops the URL.
fn into_http(response: reqwest::Response) -> Response<Body> {
    let url = response.url().clone();
    let mut response = Response::from(response);
    if response.headers().contains_key("httpsec") {
        response.extensions_mut().insert(OuterUrl(url.clone()));
    }
    set_url(&mut response, url);
    response
}

fn is_sealed<B>(request: &Request<B>) -> bool {
    request.headers().contains_key("httpsec")
}

/// The URL of a sealed response as reqwest knows it, with no query.
#[derive(Clone)]
struct OuterUrl(reqwest::Url);

/// Gives a response that came through reqwest the query of its `sealed_url`.
pub(crate) fn restore_query(extensions: &mut Extensions, sealed_url: &str) {
    if let Some((_, query)) = sealed_url.split_once('?')
        && let Some(OuterUrl(mut url)) = extensions.remove()
    {
        url.set_query(Some(query));
        let mut carrier = Response::new(());
        set_url(&mut carrier, url);
        extensions.extend(carrier.into_parts().0.extensions);
    }
}

pub(crate) fn set_url<B>(response: &mut Response<B>, url: reqwest::Url) {
    let (carrier, ()) = Response::builder()
        .url(url)
        .body(())
        .expect("it has only a URL")
        .into_parts();
    response.extensions_mut().extend(carrier.extensions);
}
