//! Tower middleware that lets HTTP peers authenticate each other by public key.
//!
//! | To | Use | See |
//! |---|---|---|
//! | Authenticate, replay-proof and encrypt each message, even through proxies that end TLS | `HttpsecServerLayer`, `HttpsecClientLayer` | [`httpsec`] |
//! | Get TLS to a server that is named by its key's hash, with no CA | `TlsUpgradeLayer` | [`httpsy`] |
//! | Check the content hash or the certificate pin in a link | `CryptoUrlVerifyLayer` | [`crypto_url`] |
//! | Serve and find certificates and CRLs (RFC 4387) | `CertStoreService` | [`cert_store`] |
//!
//! Each module opens with an example. [`pki`] reads the keys and certificates that they all use.
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `httpsec`, `httpsy`, `crypto-url`, `cert-store` | yes | That protocol |
//! | `aws-lc-rs` | yes | The cryptography. This or `ring` is required; with both, this is used |
//! | `ring` | | The same, with a lighter build and slower HTTPsec handshakes |
//! | `axum` | yes | Extractors, and the right URL under `Router::nest` |
//! | `encrypted-keys` | yes | Encrypted PKCS #8, and PKCS #12 |
//! | `reqwest` | | The client layers as reqwest middleware |
//! | `redis` | | HTTPsec tokens that replicas share |
//! | `sqlite`, `postgres` | | Databases for the certificate store |
//! | `cli` | | The `httpsec` command |
//!
//! The code has had no outside audit. `docs/security.md` in the package says what is and is not
//! protected.

#![cfg_attr(docsrs, feature(doc_cfg))]
// The shared modules serve all four protocols, so only a build with all four can tell what is dead.
#![cfg_attr(
    not(all(
        feature = "httpsec",
        feature = "httpsy",
        feature = "crypto-url",
        feature = "cert-store"
    )),
    allow(
        dead_code,
        unused_imports,
        unused_macros,
        rustdoc::broken_intra_doc_links
    )
)]

#[cfg(feature = "cert-store")]
pub mod cert_store;
#[cfg(feature = "crypto-url")]
pub mod crypto_url;
mod error;
mod fetch;
#[cfg(all(
    any(test, fuzzing),
    feature = "httpsec",
    feature = "httpsy",
    feature = "crypto-url",
    feature = "cert-store"
))]
pub mod fuzzing;
#[cfg(feature = "httpsec")]
pub mod httpsec;
#[cfg(feature = "httpsy")]
pub mod httpsy;
pub mod pki;
mod primitives;
#[cfg(feature = "reqwest")]
pub mod reqwest;
mod support;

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

/// Compiles the code in the manual.
#[cfg(all(
    doctest,
    feature = "cli",
    feature = "reqwest",
    feature = "redis",
    feature = "postgres"
))]
mod manual {
    macro_rules! pages {
        ($($name:ident $path:literal)*) => {$(
            #[doc = include_str!($path)]
            mod $name {}
        )*};
    }
    pages! {
        readme "../README.md"
        architecture "../docs/architecture.md"
        cert_store "../docs/cert-store.md"
        command_line "../docs/command-line.md"
        conformance "../docs/conformance.md"
        crypto_url "../docs/crypto-url.md"
        deployment "../docs/deployment.md"
        fetch "../docs/fetch.md"
        gateway "../docs/gateway.md"
        httpsec "../docs/httpsec.md"
        httpsy "../docs/httpsy.md"
        keys "../docs/keys.md"
        limits "../docs/limits.md"
        performance "../docs/performance.md"
        revocation "../docs/revocation.md"
        sealed "../docs/sealed.md"
        security "../docs/security.md"
        standard "../docs/standard.md"
    }
}
