//! HTTPSY: TLS to a server that is named by its key's hash, with no CA and no DNS name.
//!
//! In `httpsy://+KEYID@host/path`, the key-id says who the server is, and the host is only a hint
//! of where it is.
//!
//! ```
//! use axum::{Router, routing::get};
//! use tower_httpsec::TlsUpgradeLayer;
//! use tower_httpsec::httpsy::{HttpsyClient, HttpsyUrl, Secured};
//! use tower_httpsec::pki::{Credentials, KeyAlgorithm};
//!
//! # #[tokio::main] async fn main() -> Result<(), tower_httpsec::BoxError> {
//! let credentials = Credentials::generate("printer", KeyAlgorithm::EcdsaP256)?;
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let address = listener.local_addr()?;
//! let url = HttpsyUrl::from_certificate(credentials.certificate(), [address.into()]);
//!
//! let status = get(|tls: Secured| async move { tls.key_id().to_string() });
//! let router = Router::new().route("/status", status);
//! let app = TlsUpgradeLayer::new(credentials).wrap(router);
//! tokio::spawn(axum::serve(listener, app).into_future());
//!
//! let request = http::Request::get(url.join("/status")?).body(String::new())?;
//! assert_eq!(HttpsyClient::new().request(request).await?.status(), 200);
//! # Ok(()) }
//! ```
//!
//! Only the server is authenticated. To authenticate the client too, stack the HTTPsec layers
//! inside.
//!
//! The upgrade is for one hop: an HTTP proxy does not pass it on, so reach the server directly or
//! through a TCP proxy.

pub(crate) mod client;
mod error;
mod key_id;
mod locator;
mod redirectory;
mod server;
mod url;

pub use client::{ClientFuture, ConnectFuture, HttpsyClient, HttpsyConnector, HttpsyStream};
pub use error::{Error, ErrorKind};
pub use key_id::KeyId;
pub use locator::Locator;
pub use redirectory::Redirectory;
#[cfg(feature = "axum")]
pub use server::MissingTls;
pub use server::{Secured, TlsUpgrade, TlsUpgradeLayer, UpgradeBody, UpgradeFuture};
pub use url::HttpsyUrl;

/// The header in which an upgrade request names the server that it wants. The specification forbids
/// it on any other request.
const KEY_IDENTIFIER: http::HeaderName = http::HeaderName::from_static("key-identifier");

/// What is offered in `Upgrade` headers. Real peers treat these as mere labels, and negotiate the
/// version in the TLS handshake.
const TLS_TOKENS: &str = "TLS/1.3, TLS/1.2, TLS/1.0";

/// Whether an item of an `Upgrade` header is `TLS/1.x`.
fn is_tls_token(item: &[u8]) -> bool {
    let [prefix @ .., minor] = item else {
        return false;
    };
    prefix.eq_ignore_ascii_case(b"TLS/1.") && minor.is_ascii_digit()
}
