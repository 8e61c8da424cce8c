//! `crypto:` URLs: links that carry a content hash or a certificate pin.
//!
//! ```
//! use tower::{Layer, ServiceExt};
//! use tower_httpsec::CryptoUrlVerifyLayer;
//! use tower_httpsec::crypto_url::{CryptoUrl, ErrorKind, Profile};
//!
//! # #[tokio::main] async fn main() -> Result<(), tower_httpsec::BoxError> {
//! let url: CryptoUrl = "crypto:http://mirror.example/a.bin\
//!     [content_sha1=a999.3e36.4706.816a.ba3e.2571.7850.c26c.9cd0.d89d]".parse()?;
//! let layer = CryptoUrlVerifyLayer::new().profile(Profile::download());
//!
//! // A router stands in for an HTTP client here.
//! let mirror = |content: &'static str| {
//!     layer.layer(axum::Router::new().fallback(async move || content))
//! };
//!
//! let good = mirror("abc").oneshot(url.request().body(String::new())?).await?;
//! assert_eq!(good.into_body().bytes().await?, "abc");
//!
//! let corrupt = mirror("abd").oneshot(url.request().body(String::new())?).await?;
//! assert_eq!(corrupt.into_body().bytes().await.unwrap_err().kind(), ErrorKind::Mismatch);
//! # Ok(()) }
//! ```
//!
//! | To check | Use |
//! |---|---|
//! | An HTTP download, or a pinned HTTPS server | [`CryptoUrlVerifyLayer`] |
//! | A file, a reader or a stream | [`ContentVerifier`] |
//! | The server of another protocol over TLS | [`PinVerifier`] |
//! | The key of a `mailto:` address | [`Retriever::mail_keys`] |
//!
//! A streamed body is known to be right only once it has ended without an error. If you would act
//! on its bytes before that, use
//! [`verify_before_release`](CryptoUrlVerifyLayer::verify_before_release).

// Section numbers in these modules are those of the cryptoURL draft, unless they name an RFC.

mod client;
mod content;
mod error;
mod mail;
mod pins;
mod profile;
mod retriever;
mod url;

pub use client::{Body, CryptoUrlVerify, CryptoUrlVerifyLayer, VerifyFuture, resolve_location};
pub use content::{ContentHasher, ContentVerifier, MediaType, Verified};
pub use error::{Error, ErrorKind};
pub use mail::{MailKey, PgpKey};
pub use pins::{PinVerifier, PinnedClient, PinnedFuture, Pinning};
pub use profile::Profile;
pub use retriever::Retriever;
pub use url::{Category, CryptoType, CryptoUrl, Datum};
