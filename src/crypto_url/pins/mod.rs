//! Certificate pins.

use super::url::{Meaning, Value};
use super::{Datum, Error, ErrorKind, Retriever};
use crate::BoxError;
use crate::pki::{Certificate, Roots};

mod client;
mod connector;
mod pinning;
mod verifier;

pub use client::{PinnedClient, PinnedFuture};
pub(super) use pinning::PinnedClients;
pub use pinning::Pinning;
pub use verifier::PinVerifier;

/// The X.509 pins of one URL. Any one of a kind may match, and each kind that is there must.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Pins {
    pub(super) certificates: Vec<Pin>,
    pub(super) roots: Vec<Pin>,
}

/// A fingerprint, and the URLs that follow it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Pin {
    pub(super) head: Datum,
    pub(super) tails: Vec<Datum>,
}

impl Pins {
    pub(super) fn all(&self) -> impl Iterator<Item = &Pin> {
        self.certificates.iter().chain(&self.roots)
    }

    /// Names and dates play no part.
    pub(super) fn check_certificate(&self, certificate: &Certificate) -> Result<(), Error> {
        match self.certificates.first() {
            Some(first) if !self.certificates.iter().any(|pin| pin.matches(certificate)) => {
                let (actual, expected) = (first.of(certificate), list(&self.certificates));
                Err(Error::new(
                    ErrorKind::PinMismatch,
                    format_args!("the certificate has {actual}, expected {expected}"),
                ))
            }
            _ => Ok(()),
        }
    }

    /// Those of `candidates` that are pinned as roots.
    pub(super) fn roots_among<'a>(
        &self,
        candidates: impl Iterator<Item = &'a Certificate>,
    ) -> Result<Roots, Error> {
        let pinned: Vec<_> = candidates
            .filter(|found| self.roots.iter().any(|pin| pin.matches(found)))
            .cloned()
            .collect();
        let message = match &pinned[..] {
            [] => format!(
                "the chain has no pinned root, expected {}",
                list(&self.roots)
            ),
            _ if !pinned.iter().any(Certificate::may_issue) => {
                "the pinned root is no CA; pin a leaf with x509_sha256".into()
            }
            _ => {
                return Roots::new(pinned.into_iter().filter(Certificate::may_issue))
                    .map_err(invalid_path);
            }
        };
        Err(Error::new(ErrorKind::PinMismatch, message))
    }
}

impl Pin {
    pub(super) fn matches(&self, certificate: &Certificate) -> bool {
        self.of(certificate) == self.head
    }

    /// The URLs of one type, or of all.
    pub(super) fn urls(&self, only: Option<Meaning>) -> Vec<String> {
        self.tails
            .iter()
            .filter(|tail| only.is_none() || tail.meaning() == only)
            .map(Datum::value)
            .collect()
    }

    /// The pinned certificate, then whichever came with it.
    pub(super) async fn fetch(
        &self,
        retriever: &Retriever,
        only: Option<Meaning>,
    ) -> Result<Vec<Certificate>, Error> {
        let accept = |bytes: bytes::Bytes| {
            let find = || -> Result<_, BoxError> {
                let mut found = super::retriever::certificates_in(&bytes)?;
                let at = found
                    .iter()
                    .position(|found| self.matches(found))
                    .ok_or_else(|| format!("it has {}", self.of(&found[0])))?;
                found[..=at].rotate_right(1);
                Ok(found)
            };
            std::future::ready(find())
        };
        retriever
            .first(
                format!("the certificate with {}", self.head),
                self.urls(only),
                accept,
            )
            .await
    }

    /// The datum of this type that `certificate` has.
    fn of(&self, certificate: &Certificate) -> Datum {
        let algorithm = self
            .head
            .meaning()
            .and_then(Meaning::algorithm)
            .expect("a head is a hash");
        Datum::of(
            self.head.crypto_type().clone(),
            Value::Hash(algorithm.hash(certificate.as_der())),
        )
    }
}

fn list(pins: &[Pin]) -> String {
    pins.iter()
        .map(|pin| pin.head.to_string())
        .collect::<Vec<_>>()
        .join(" or ")
}

pub(super) fn invalid_path(error: crate::pki::Error) -> Error {
    Error::new(
        ErrorKind::PinMismatch,
        format_args!("there is no valid path to the pinned root: {error}"),
    )
}
