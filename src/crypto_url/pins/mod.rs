//! Certificate pins, and the TLS connections that enforce them.
//!
//! `Pins` are what one URL demands of a certificate. `verifier` checks them in a TLS handshake,
//! `connector` opens connections with that verifier, and `client` pools those connections.
//! `pinning` keeps one such client for each set of pins, so that no request can travel on a
//! connection that was verified under other pins.

use super::retriever::certificates_in;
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

/// The X.509 pins of one URL.
///
/// Any one pin of a kind may match. If the URL has pins of both kinds, one of each must.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Pins {
    /// The pins of the peer's own certificate, the leaf.
    pub(super) certificates: Vec<Pin>,
    /// The pins of CAs, to which the leaf must have a valid path.
    pub(super) roots: Vec<Pin>,
}

/// The fingerprint of a certificate or a key, and where to get that.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Pin {
    /// The fingerprint. Its value is always a hash.
    pub(super) head: Datum,
    /// The URLs that follow the fingerprint in the crypto URL.
    pub(super) tails: Vec<Datum>,
}

impl Pins {
    pub(super) fn all(&self) -> impl Iterator<Item = &Pin> {
        self.certificates.iter().chain(&self.roots)
    }

    /// Checks that `leaf` matches a certificate pin, if there is any. Its names and dates play no
    /// part (section 6).
    pub(super) fn check_certificate(&self, leaf: &Certificate) -> Result<(), Error> {
        if self.certificates.is_empty() || self.certificates.iter().any(|pin| pin.matches(leaf)) {
            return Ok(());
        }

        let actual = self.certificates[0].fingerprint_of(leaf);
        let expected = alternatives(&self.certificates);
        Err(Error::new(
            ErrorKind::PinMismatch,
            format_args!("the certificate has {actual}, expected {expected}"),
        ))
    }

    /// The `candidates` that are pinned as roots and may issue certificates. It fails if there is
    /// none. A pin is only a hash, so the root itself must come from the peer or from a fetch.
    pub(super) fn roots_among<'a>(
        &self,
        candidates: impl Iterator<Item = &'a Certificate>,
    ) -> Result<Roots, Error> {
        let mut pinned: Vec<_> = candidates
            .filter(|candidate| self.roots.iter().any(|pin| pin.matches(candidate)))
            .cloned()
            .collect();
        if pinned.is_empty() {
            let expected = alternatives(&self.roots);
            return Err(Error::new(
                ErrorKind::PinMismatch,
                format_args!("the chain has no pinned root, expected {expected}"),
            ));
        }

        pinned.retain(Certificate::may_issue);
        if pinned.is_empty() {
            return Err(Error::new(
                ErrorKind::PinMismatch,
                "the pinned root is no CA; pin a leaf with x509_sha256",
            ));
        }
        Roots::new(pinned).map_err(invalid_path)
    }
}

impl Pin {
    pub(super) fn matches(&self, certificate: &Certificate) -> bool {
        self.fingerprint_of(certificate) == self.head
    }

    /// The URLs in the tails of the type `only`, or with `None` in all the tails.
    pub(super) fn urls(&self, only: Option<Meaning>) -> Vec<String> {
        self.tails
            .iter()
            .filter(|tail| only.is_none() || tail.meaning() == only)
            .map(Datum::value)
            .collect()
    }

    /// Fetches the pinned certificate from the first of its [`urls`](Self::urls) that has it. That
    /// certificate comes first in the result, and any others from the same file follow.
    pub(super) async fn fetch(
        &self,
        retriever: &Retriever,
        only: Option<Meaning>,
    ) -> Result<Vec<Certificate>, Error> {
        let wanted = format!("the certificate with {}", self.head);
        let accept = |file: bytes::Bytes| std::future::ready(self.find_in(&file));
        retriever
            .first_accepted(wanted, self.urls(only), accept)
            .await
    }

    /// The certificates in `file`, with the pinned one moved to the front.
    fn find_in(&self, file: &[u8]) -> Result<Vec<Certificate>, BoxError> {
        let mut certificates = certificates_in(file)?;
        let Some(index) = certificates.iter().position(|found| self.matches(found)) else {
            return Err(format!("it has {}", self.fingerprint_of(&certificates[0])).into());
        };

        let pinned = certificates.remove(index);
        certificates.insert(0, pinned);
        Ok(certificates)
    }

    /// The fingerprint of `certificate`, as a datum of this pin's type.
    fn fingerprint_of(&self, certificate: &Certificate) -> Datum {
        let algorithm = self.head.meaning().and_then(Meaning::algorithm);
        let hash = algorithm
            .expect("a head is a hash")
            .hash(certificate.as_der());
        Datum::of(self.head.crypto_type().clone(), Value::Hash(hash))
    }
}

/// Writes `pins` as "A or B", for an error.
fn alternatives(pins: &[Pin]) -> String {
    let fingerprints: Vec<_> = pins.iter().map(|pin| pin.head.to_string()).collect();
    fingerprints.join(" or ")
}

pub(super) fn invalid_path(error: crate::pki::Error) -> Error {
    Error::new(
        ErrorKind::PinMismatch,
        format_args!("there is no valid path to the pinned root: {error}"),
    )
}
