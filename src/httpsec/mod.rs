//! HTTPsec: two peers make one handshake, and after that every request and response between them is
//! authenticated and safe from replay. It works end to end, even through proxies that end TLS.
//!
//! The client is called the *requester*, and the server the *responder*. Their handshake leaves
//! both with an *arrangement* of secret keys, which a *token* names in every later request.
//!
//! ```
//! use axum::{Router, routing::get};
//! use http::Request;
//! use tower::{Layer, ServiceExt};
//! use tower_httpsec::httpsec::Body;
//! use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust};
//!
//! # #[tokio::main] async fn main() -> Result<(), tower_httpsec::BoxError> {
//! let alice = Identity::generate("alice.example.com")?;
//! let bob = Identity::generate("bob.example.com")?;
//!
//! let app = Router::new()
//!     .route("/", get(|peer: Peer| async move { format!("hello {}", peer.id()) }))
//!     .layer(HttpsecServerLayer::sealed(alice.clone(), Trust::certificate(bob.certificate())));
//!
//! // The router stands in for an HTTP client here.
//! let layer = HttpsecClientLayer::sealed(bob, Trust::certificate(alice.certificate()));
//! let request = Request::get("http://alice.example.com/").body(Body::empty())?;
//! let response = layer.layer(app).oneshot(request).await?;
//!
//! assert_eq!(response.extensions().get::<Peer>().unwrap().id(), "alice.example.com");
//! assert_eq!(response.into_body().bytes().await?, "hello bob.example.com");
//! # Ok(()) }
//! ```
//!
//! # The two protocols
//!
//! **Sealed HTTPsec** encrypts and authenticates any message whole, and streams its body. A proxy
//! sees the method, the host and the path. The protocol is this crate's own, and has had no outside
//! audit; `docs/sealed.md` specifies it.
//!
//! **HTTPsec/1.0** is a published protocol, and what `new` gives with an RSA key. Its MAC covers
//! the method, the URL, the status, the body, and the headers that describe the body. It does
//! **not** cover `Location`, `Cookie`, `Set-Cookie` or your own headers, and ciphering hides the
//! body alone.
//!
//! # Order of layers
//!
//! A layer that changes a body or its `Content-*` headers, as compression does, goes between the
//! application and the HTTPsec layer. On the other side, its change would look like tampering. A
//! layer that makes new requests, by following redirects or retrying, goes there too, so that each
//! of its requests is protected anew.

mod body;
mod certificate;
mod client;
mod error;
mod identity;
mod outside;
mod peer;
pub(crate) mod protocol;
mod server;
pub mod tokens;
mod trust;
mod upgrade;
mod workers;

pub use body::{Body, BodyLimits, EndlessBody, UnauthenticatedBody};
pub use certificate::{CertificateDelivery, CertificateFetcher, CertificateUrl};
pub use client::{ClientFuture, HttpsecClient, HttpsecClientLayer, Idempotent};
pub use error::{Error, ErrorKind};
pub use identity::{Identity, RemoteKey};
pub use outside::OuterHeaders;
pub use peer::{Peer, PeerId};
pub use protocol::standard::{Dialect, Group};
pub use protocol::{Protocol, PublicUrl};
#[cfg(feature = "axum")]
pub use server::MissingPeer;
pub use server::{HttpsecServer, HttpsecServerLayer, Outcome, Rejection, ServerFuture, SignedUrl};
pub use trust::{Claim, IdPattern, Role, Trust, TrustSource};
