//! Our two layers, joined in memory.

use std::convert::Infallible;
use std::sync::LazyLock;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Response, Uri};
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_httpsec::httpsec::{Body, Error};
use tower_httpsec::pki::{Credentials, KeyAlgorithm};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust};

use super::KIB;
use super::race::{Contender, repeating_async};

pub(crate) const MEDIA_TYPE: &str = "application/json";
pub(crate) static URL: LazyLock<Uri> =
    LazyLock::new(|| Uri::from_static("http://alice.example.com/orders"));

pub(crate) fn identity(name: &str) -> Identity {
    let path = |extension| {
        format!(
            "{}/tests/vectors/{name}.{extension}",
            env!("CARGO_MANIFEST_DIR")
        )
    };
    Identity::from_files(path("key"), path("crt")).unwrap()
}

pub(crate) fn server() -> HttpsecServerLayer {
    HttpsecServerLayer::new(
        identity("alice"),
        Trust::certificate(identity("bob").certificate()),
    )
}

pub(crate) fn client() -> HttpsecClientLayer {
    HttpsecClientLayer::new(
        identity("bob"),
        Trust::certificate(identity("alice").certificate()),
    )
}

/// alice and bob, with Ed25519 keys.
pub(crate) static SEALED: LazyLock<[Identity; 2]> = LazyLock::new(|| {
    ["alice.example.com", "bob.example.com"]
        .map(|id| Identity::new(Credentials::generate(id, KeyAlgorithm::Ed25519).unwrap()).unwrap())
});

pub(crate) fn sealed_server() -> HttpsecServerLayer {
    HttpsecServerLayer::sealed(
        SEALED[0].clone(),
        Trust::certificate(SEALED[1].certificate()),
    )
}

pub(crate) fn sealed_client() -> HttpsecClientLayer {
    HttpsecClientLayer::sealed(
        SEALED[1].clone(),
        Trust::certificate(SEALED[0].certificate()),
    )
}

/// The same messages for every contender.
pub(crate) fn request<B: From<Bytes>>(url: &Uri) -> Request<B> {
    let mut request = Request::new(Bytes::from_static(&KIB).into());
    (*request.method_mut(), *request.uri_mut()) = (Method::POST, url.clone());
    request
        .headers_mut()
        .insert(CONTENT_TYPE, const { HeaderValue::from_static(MEDIA_TYPE) });
    request
}

pub(crate) fn response<B: From<Bytes>>() -> Response<B> {
    let mut response = Response::new(Bytes::from_static(&KIB).into());
    response
        .headers_mut()
        .insert(CONTENT_TYPE, const { HeaderValue::from_static(MEDIA_TYPE) });
    response
}

pub(crate) trait Stack:
    Service<Request<Body>, Response = Response<Body>, Error = Error> + Clone + Send + 'static
{
}

impl<S: Service<Request<Body>, Response = Response<Body>, Error = Error> + Clone + Send + 'static>
    Stack for S
{
}

pub(crate) fn stack(client: HttpsecClientLayer, server: HttpsecServerLayer) -> impl Stack {
    client.layer(server.layer(service_fn(async |request: Request<Body>| {
        assert!(request.extensions().get::<Peer>().is_some());
        assert_eq!(request.into_body().bytes().await.unwrap().len(), KIB.len());
        Ok::<_, Infallible>(response::<Body>())
    })))
}

pub(crate) async fn exchange(stack: &mut impl Stack) {
    let response = stack
        .ready()
        .await
        .unwrap()
        .call(request(&URL))
        .await
        .unwrap();
    assert_eq!(response.status(), 200);
    assert!(response.extensions().get::<Peer>().is_some());
    assert_eq!(response.into_body().bytes().await.unwrap().len(), KIB.len());
}

pub(crate) fn exchanging(client: HttpsecClientLayer, server: HttpsecServerLayer) -> Contender {
    let mut stack = stack(client, server);
    repeating_async(async move || exchange(&mut stack).await)
}
