//! Keys, certificates and CRLs: reading them as people save them, and validating paths.
//!
//! ```
//! use tower_httpsec::pki::Credentials;
//!
//! let credentials = Credentials::from_files("tests/vectors/alice.key", "tests/vectors/alice.crt")?;
//! let certificate = credentials.certificate();
//! assert_eq!(certificate.names(), ["alice.example.com"]);
//! println!("{}", certificate.public_key().fingerprint());
//! # Ok::<(), tower_httpsec::pki::Error>(())
//! ```
//!
//! - A [`Reader`] finds [`Certificate`]s, keys and [`Crl`]s in a file, whatever its format.
//! - [`Credentials`] are a private key with its certificates. They can be generated, and those of a
//!   CA can issue certificates and CRLs.
//! - [`Roots`] are the CAs that peers' certificates are validated against, with their CRLs. A
//!   [`CrlFeed`] keeps a CRL fresh from a URL.
//!
//! Everything here that takes a path blocks on the file system. Call it at start-up, or off the
//! async threads.

// A file is read in three steps: `reader` opens it, `items` splits it into PEM blocks or DER
// values, and `classify` tells what each of those is. A peer's certificate is checked by
// `roots::validate`, which asks `revocation` about the CRLs.

mod asn1;
mod certificate;
mod classify;
mod credentials;
mod crl;
mod encrypted;
mod error;
mod feed;
mod folder;
mod generate;
pub(crate) mod handshake;
mod item;
mod items;
mod name;
mod private_key;
mod public_key;
mod reader;
mod revocation;
mod roots;
mod signature;
mod text;
mod tls_verifier;
mod trust_settings;
mod wrapping;

pub use certificate::Certificate;
pub use credentials::Credentials;
pub use crl::Crl;
pub use error::{Error, ErrorKind};
pub use feed::CrlFeed;
pub use generate::KeyAlgorithm;
pub use item::Item;
pub use private_key::PrivateKey;
pub use public_key::{Fingerprint, KeyKind, PublicKey};
pub use reader::{Bundle, Reader};
pub use roots::Roots;
pub use tls_verifier::tls_verifier;
#[allow(unused_imports, reason = "each protocol uses some of these")]
pub(crate) use {
    asn1::elements,
    certificate::{Name, web_url},
    folder::files_in,
    items::Items,
    public_key::parse_hex,
    roots::ValidPath,
    text::{read_text, records},
    trust_settings::Purpose,
};

/// The rustls provider of the crate's cryptography feature, for a TLS configuration of your own.
///
/// The crate never reads or installs rustls's process default.
pub fn tls_provider() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    crate::primitives::tls_provider().clone()
}
