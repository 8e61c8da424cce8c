//! The types of crypto data, and what each known type means (section 6).

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use super::Category;
use crate::ParseError;
use crate::primitives::any_hash::Algorithm;

/// The name of a [`Datum`](super::Datum), such as `content_sha256`. It may be one that this crate
/// does not know.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CryptoType(Cow<'static, str>);

/// What a datum of a known type says. Code matches on this, and not on the type's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::crypto_url) enum Meaning {
    /// The hash of the content.
    Content(Algorithm),
    /// The media type of the content.
    ContentType,
    /// The hash of the peer's own certificate.
    Certificate(Algorithm),
    /// Where to get the pinned certificate.
    CertificateUrl,
    /// The hash of a CA's certificate.
    Root(Algorithm),
    /// Where to get the pinned CA's certificate.
    RootUrl,
    /// Where to get a chain that has the pinned certificate or CA.
    ChainUrl,
    /// The fingerprint of an OpenPGP key.
    Pgp,
    /// Where to get the pinned OpenPGP key.
    PgpUrl,
}

/// Defines a constant for each known type, and `CryptoType::meaning`, from one table.
macro_rules! known_types {
    ($($(#[$doc:meta])* $constant:ident $name:literal $meaning:expr;)*) => {
        impl CryptoType {
            $($(#[$doc])* pub const $constant: Self = Self(Cow::Borrowed($name));)*

            /// `None` for a type that this crate does not know.
            pub(in crate::crypto_url) fn meaning(&self) -> Option<Meaning> {
                use {Algorithm::*, Meaning::*};
                match &*self.0 {
                    $($name => Some($meaning),)*
                    _ => None,
                }
            }
        }
    };
}

known_types! {
    /// The MD5 of the content. A profile must allow it.
    CONTENT_MD5 "content_md5" Content(Md5);
    /// The SHA-1 of the content.
    CONTENT_SHA1 "content_sha1" Content(Sha1);
    /// The SHA-256 of the content.
    CONTENT_SHA256 "content_sha256" Content(Sha256);
    /// The SHA-512 of the content.
    CONTENT_SHA512 "content_sha512" Content(Sha512);
    /// The media type of the content.
    CONTENT_TYPE "content_type" ContentType;
    /// The SHA-1 of the peer's certificate.
    X509_SHA1 "x509_sha1" Certificate(Sha1);
    /// The SHA-256 of the peer's certificate.
    X509_SHA256 "x509_sha256" Certificate(Sha256);
    /// Where the certificate before it can be had.
    X509_URL "x509_url" CertificateUrl;
    /// The SHA-1 of a CA's certificate.
    X509_ROOT_SHA1 "x509_root_sha1" Root(Sha1);
    /// The SHA-256 of a CA's certificate.
    X509_ROOT_SHA256 "x509_root_sha256" Root(Sha256);
    /// Where the CA's certificate before it can be had.
    X509_ROOT_URL "x509_root_url" RootUrl;
    /// Where a PKCS #7 chain can be had, for the certificate or the CA before it.
    X509_CHAIN_URL "x509_chain_url" ChainUrl;
    /// The fingerprint of an OpenPGP key of version 4.
    PGP_SHA1 "pgp_sha1" Pgp;
    /// Where the OpenPGP key before it can be had.
    PGP_URL "pgp_url" PgpUrl;
}

impl CryptoType {
    /// The name, in lower case.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Meaning {
    /// The hash algorithm, if the value is a hash.
    pub(in crate::crypto_url) fn algorithm(self) -> Option<Algorithm> {
        match self {
            Self::Content(algorithm) | Self::Certificate(algorithm) | Self::Root(algorithm) => {
                Some(algorithm)
            }
            Self::Pgp => Some(Algorithm::Sha1),
            _ => None,
        }
    }

    /// What a URL guarantees by having such a datum.
    pub(super) fn category(self) -> Option<Category> {
        match self {
            Self::Content(Algorithm::Sha256 | Algorithm::Sha512) => Some(Category::StronglyHashed),
            Self::Content(_) => Some(Category::WeaklyHashed),
            Self::Certificate(_) | Self::Root(_) | Self::Pgp => Some(Category::Fingerprinted),
            _ => None,
        }
    }

    /// Whether such a datum belongs to the head before it. The value of every tail is a URL.
    pub(in crate::crypto_url) fn is_tail(self) -> bool {
        matches!(
            self,
            Self::CertificateUrl | Self::RootUrl | Self::ChainUrl | Self::PgpUrl
        )
    }

    /// Whether this tail can belong to `head`.
    pub(super) fn may_follow(self, head: Self) -> bool {
        matches!(
            (head, self),
            (Self::Certificate(_), Self::CertificateUrl | Self::ChainUrl)
                | (Self::Root(_), Self::RootUrl | Self::ChainUrl)
                | (Self::Pgp, Self::PgpUrl)
        )
    }

    /// Whether a URL may have more than one datum of the same type.
    pub(super) fn may_repeat(self) -> bool {
        !matches!(self, Self::Content(_) | Self::ContentType | Self::Pgp)
    }

    /// Whether a URL of `scheme`, in lower case, may have such a datum.
    pub(super) fn applies_to(self, scheme: &str) -> bool {
        match self {
            Self::Content(_) | Self::ContentType => {
                matches!(
                    scheme,
                    "http" | "https" | "httpsy" | "ftp" | "ftps" | "file"
                )
            }
            Self::Pgp | Self::PgpUrl => scheme == "mailto",
            // An X.509 pin suits any scheme, except those that are known not to use certificates.
            _ => !matches!(
                scheme,
                "http" | "httpsy" | "ws" | "file" | "data" | "crypto"
            ),
        }
    }
}

impl FromStr for CryptoType {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if text.is_empty() || !super::escape::is_escaped(text) {
            return Err(ParseError::new(
                "a crypto type",
                text,
                "expected a name such as content_sha256",
            ));
        }
        Ok(Self(text.to_ascii_lowercase().into()))
    }
}

impl fmt::Display for CryptoType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for CryptoType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
