//! Tower middleware that lets HTTP peers authenticate each other by public key.
//!
//! The crate has four protocols. Each has a module that opens with an example, and most programs
//! need only [`httpsec`]. The [`pki`] module reads the keys and certificates that they all use.
//!
//! | To | Use | See |
//! |---|---|---|
//! | Authenticate, replay-proof and encrypt each message, even through proxies that end TLS | `HttpsecServerLayer`, `HttpsecClientLayer` | [`httpsec`] |
//! | Get TLS to a server that is named by its key's hash, with no CA | `TlsUpgradeLayer` | [`httpsy`] |
//! | Check the content hash or the certificate pin in a link | `CryptoUrlVerifyLayer` | [`crypto_url`] |
//! | Serve and find certificates and CRLs (RFC 4387) | `CertStoreService` | [`cert_store`] |
//!
//! The manual is in the package's `docs/` folder, and `docs/glossary.md` explains the terms.
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `httpsec`, `httpsy`, `crypto-url`, `cert-store` | yes | The protocol of that name |
//! | `aws-lc-rs` | yes | Cryptography from aws-lc-rs. Either this or `ring` is required. If both are on, this is used |
//! | `ring` | no | Cryptography from ring, with a lighter build and slower HTTPsec handshakes |
//! | `axum` | yes | axum extractors, and the correct request URL under `Router::nest` |
//! | `encrypted-keys` | yes | Reading encrypted PKCS #8 keys and PKCS #12 archives |
//! | `reqwest` | no | The client layers as reqwest middleware |
//! | `redis` | no | A store on Redis for the HTTPsec tokens that replicas share |
//! | `sqlite`, `postgres` | no | Databases for the certificate store |
//! | `cli` | no | The `httpsec` command |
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

/// Includes each page of the manual, so that its Rust examples are compiled as doctests.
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
        glossary "../docs/glossary.md"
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
