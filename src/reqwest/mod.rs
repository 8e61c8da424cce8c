//! Using reqwest as the client beneath the crate's layers.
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

/// The header that marks the outer message of a sealed request or response.
const SEALED_HEADER: &str = "httpsec";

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
pub struct ReqwestService(
    Client,
    /// Why the client must not carry sealed requests, if it must not.
    Option<Leak>,
);

impl ReqwestService {
    /// Builds the client, as [`passive_client`] does.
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
        let Self(client, leak) = self;
        if let Some(leak) = leak
            && request.headers().contains_key(SEALED_HEADER)
        {
            // A `reqwest::Error` cannot be made outside reqwest. So the refusal travels in the
            // extensions of a response, and the client layer turns it into its own error.
            let refusal = Response::builder()
                .status(StatusCode::BAD_REQUEST)
                .extension(leak.clone())
                .body(Body::default())
                .expect("it has no header");
            return ReqwestFuture(Box::pin(async { Ok(refusal) }));
        }

        let sending = request.try_into().map(|request| client.execute(request));
        ReqwestFuture(Box::pin(async move {
            let response = sending?.await?;
            Ok(into_http(response))
        }))
    }
}

opaque_future! {
    /// The response future of [`ReqwestService`].
    ReqwestFuture, reqwest::Result<Response<Body>>
}

/// What lies beneath one of the crate's layers when it runs as reqwest middleware: the remaining
/// middleware, and then the client.
pub(crate) struct RemainingMiddleware<'a, 'b> {
    pub(crate) next: Next<'a>,
    pub(crate) extensions: &'b mut Extensions,
}

impl RemainingMiddleware<'_, '_> {
    /// Sends a request. It fails if the response is from another URL, since the layer cannot check
    /// a redirect that reqwest has followed by itself.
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

/// Converts a response and keeps its URL, which reqwest's own conversion drops.
fn into_http(response: reqwest::Response) -> Response<Body> {
    let url = response.url().clone();
    let mut response = Response::from(response);
    if response.headers().contains_key(SEALED_HEADER) {
        response.extensions_mut().insert(OuterUrl(url.clone()));
    }
    set_url(&mut response, url);
    response
}

/// The URL of a sealed response as reqwest knows it. It has no query, since that travels inside the
/// seal. reqwest's own extension cannot be read back, so [`restore_query`] needs this copy.
#[derive(Clone)]
struct OuterUrl(reqwest::Url);

/// Gives the URL of a response that came through reqwest the query of `sealed_url`, so that the
/// caller sees the URL that it asked for. Any other response stays as it is.
pub(crate) fn restore_query(extensions: &mut Extensions, sealed_url: &str) {
    if let Some((_, query)) = sealed_url.split_once('?')
        && let Some(OuterUrl(mut url)) = extensions.remove()
    {
        url.set_query(Some(query));
        extensions.extend(url_extension(url));
    }
}

/// Sets the URL that `response` will have as a `reqwest::Response`.
pub(crate) fn set_url<B>(response: &mut Response<B>, url: reqwest::Url) {
    response.extensions_mut().extend(url_extension(url));
}

/// The extension in which reqwest looks for a response's URL. Its type is private, and only a
/// response builder can make one.
fn url_extension(url: reqwest::Url) -> Extensions {
    let carrier = Response::builder().url(url).body(());
    let (head, ()) = carrier.expect("it has only a URL").into_parts();
    head.extensions
}
