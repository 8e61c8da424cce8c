#![doc = include_str!("../README.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]
// The shared modules serve all four protocols, so only a build with all four can tell what is dead.
#![cfg_attr(
    not(all(feature = "httpsec", feature = "httpsy", feature = "crypto-url", feature = "cert-store")),
    allow(dead_code, unused_imports, unused_macros)
)]

mod any_body;
#[cfg(feature = "cert-store")]
pub mod cert_store;
#[cfg(feature = "crypto-url")]
pub mod crypto_url;
mod error;
mod fetch;
mod headers;
#[cfg(feature = "httpsec")]
pub mod httpsec;
#[cfg(feature = "httpsy")]
pub mod httpsy;
pub mod pki;
mod primitives;
#[cfg(feature = "reqwest")]
pub mod reqwest;
mod task;
#[cfg(any(feature = "httpsy", feature = "crypto-url"))]
mod tls_stream;

#[cfg(feature = "cert-store")]
#[doc(inline)]
pub use cert_store::CertStoreService;
#[cfg(feature = "crypto-url")]
#[doc(inline)]
pub use crypto_url::CryptoUrlVerifyLayer;
pub use error::{BoxError, ParseError};
pub use fetch::HttpClient;
#[cfg(feature = "httpsec")]
#[doc(inline)]
pub use httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Peer, Trust};
#[cfg(feature = "httpsy")]
#[doc(inline)]
pub use httpsy::TlsUpgradeLayer;
