//! One handshake, then every request and response is authenticated and replay-proof. It works end
//! to end, through proxies that end TLS.
//!
//! ```
//! use axum::{Router, routing::get};
//! use http::Request;
//! use tower::{Layer, ServiceExt};
//! use tower_httpsec::httpsec::Body;
//! use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust};
//!
//! # #[tokio::main] async fn main() -> Result<(), tower_httpsec::BoxError> {
//! let (alice, bob) = (Identity::generate("alice.example.com")?, Identity::generate("bob.example.com")?);
//!
//! let app = Router::new()
//!     .route("/", get(|peer: Peer| async move { format!("hello {}", peer.id()) }))
//!     .layer(HttpsecServerLayer::sealed(alice.clone(), Trust::certificate(bob.certificate())));
//!
//! // The router stands in for an HTTP client here.
//! let client = HttpsecClientLayer::sealed(bob, Trust::certificate(alice.certificate())).layer(app);
//! let response = client.oneshot(Request::get("http://alice.example.com/").body(Body::empty())?).await?;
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
//! Whatever changes a body or its `Content-*` headers, such as compression, goes between the
//! application and the HTTPsec layer. So does whatever makes new requests, such as following
//! redirects and retrying.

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
