//! Fetches and verifies the S/MIME certificates of an address.
//!
//! A certificate pin names a certificate outright. A root pin only names a CA, so the certificate
//! must also have a valid path to that CA, and must be for the address (section 6).

use rustls::pki_types::UnixTime;

use crate::BoxError;
use crate::crypto_url::pins::{Pin, Pins, invalid_path};
use crate::crypto_url::retriever::certificates_in;
use crate::crypto_url::url::Meaning;
use crate::crypto_url::{Error, ErrorKind, Retriever};
use crate::error::Escaped;
use crate::pki::{Certificate, Name, Purpose};
use crate::support::task::blocking;

/// Every certificate for `address` that `pins` vouch for and that can be had. The result is never
/// empty.
pub(super) async fn fetch(
    retriever: &Retriever,
    pins: &Pins,
    address: &str,
) -> Result<Vec<Certificate>, Error> {
    let search = Search {
        retriever,
        pins,
        address,
    };

    // If there are certificate pins, a leaf must match one, and the roots only validate it.
    let mut found = Found::default();
    if pins.certificates.is_empty() {
        for pin in &pins.roots {
            match search.by_root(pin).await {
                Ok(leaves) => leaves.into_iter().for_each(|leaf| found.add(Ok(leaf))),
                Err(error) => found.add(Err(error)),
            }
        }
    } else {
        for pin in &pins.certificates {
            found.add(search.by_certificate(pin).await);
        }
    }
    found.finish()
}

/// The search for the certificates of one address, under the pins of one URL.
struct Search<'a> {
    retriever: &'a Retriever,
    pins: &'a Pins,
    address: &'a str,
}

impl Search<'_> {
    /// Fetches the leaf that `pin` names. If the URL pins roots too, the leaf must pass under them.
    async fn by_certificate(&self, pin: &Pin) -> Result<Certificate, Error> {
        let mut chain = pin.fetch(self.retriever, None).await?;
        if !self.pins.roots.is_empty() {
            self.add_missing_roots(&mut chain, None).await;
            self.validate(&chain).await?;
        }
        Ok(chain.swap_remove(0))
    }

    /// Finds valid leaves for the address in the chains that follow the root `pin`.
    async fn by_root(&self, pin: &Pin) -> Result<Vec<Certificate>, Error> {
        let wanted = format!(
            "a certificate for {} under {}",
            Escaped(self.address),
            pin.head
        );
        let urls = pin.urls(Some(Meaning::ChainUrl));
        let accept = |file| self.valid_leaves_in(file);
        self.retriever.first_accepted(wanted, urls, accept).await
    }

    /// The certificates in `file` that are for the address, and valid under a pinned root.
    async fn valid_leaves_in(&self, file: bytes::Bytes) -> Result<Vec<Certificate>, BoxError> {
        let mut certificates = certificates_in(&file)?;
        let mut leaves = certificates.clone();
        leaves.retain(|leaf| has_address(leaf, self.address));
        if leaves.is_empty() {
            return Err("none of its certificates has that address".into());
        }
        self.add_missing_roots(&mut certificates, Some(Meaning::RootUrl))
            .await;

        let mut found = Found::default();
        for leaf in leaves {
            let mut chain = vec![leaf.clone()];
            chain.extend_from_slice(&certificates);
            found.add(self.validate(&chain).await.map(|()| leaf));
        }
        Ok(found.finish()?)
    }

    /// Fetches each pinned root that `chain` lacks, from its URLs of the type `only` or of any. A
    /// failure is passed over: if that root was needed, validating the path reports it as missing.
    async fn add_missing_roots(&self, chain: &mut Vec<Certificate>, only: Option<Meaning>) {
        for pin in &self.pins.roots {
            if !chain.iter().any(|certificate| pin.matches(certificate)) {
                chain.extend(pin.fetch(self.retriever, only).await.unwrap_or_default());
            }
        }
    }

    /// Checks that the first of `chain` has a valid path to a pinned root, is for the address, and
    /// is not revoked.
    async fn validate(&self, chain: &[Certificate]) -> Result<(), Error> {
        let roots = self.pins.roots_among(chain.iter())?;
        let validate_path = {
            let roots = roots.clone();
            let chain = chain.to_vec();
            move || roots.validate(&chain[0], &chain[1..], Purpose::Email, UnixTime::now())
        };
        let path = blocking(validate_path).await.map_err(invalid_path)?;

        let address = Escaped(self.address);
        if path.is_constrained {
            let message = format_args!(
                "the certificate has an issuer with name constraints, which cannot be checked for {address}"
            );
            return Err(Error::new(ErrorKind::PinMismatch, message));
        }
        if !has_address(&chain[0], self.address) {
            let message = format_args!("the certificate does not have the address {address}");
            return Err(Error::new(ErrorKind::PinMismatch, message));
        }

        self.retriever
            .check_revocation(&roots, chain, Purpose::Email)
            .await
    }
}

/// The outcome of several attempts, of which one success is enough.
#[derive(Default)]
struct Found {
    /// Each certificate once, in the order of finding.
    certificates: Vec<Certificate>,
    first_error: Option<Error>,
}

impl Found {
    fn add(&mut self, attempt: Result<Certificate, Error>) {
        match attempt {
            Ok(certificate) if self.certificates.contains(&certificate) => {}
            Ok(certificate) => self.certificates.push(certificate),
            Err(error) => {
                self.first_error.get_or_insert(error);
            }
        }
    }

    /// All that was found or, if nothing was, the first error.
    fn finish(self) -> Result<Vec<Certificate>, Error> {
        match self.first_error {
            Some(error) if self.certificates.is_empty() => Err(error),
            _ => Ok(self.certificates),
        }
    }
}

/// Whether `certificate` has `address` among its alternative names or in its subject.
fn has_address(certificate: &Certificate, address: &str) -> bool {
    certificate.typed_names().iter().any(|name| match name {
        Name::Email(found) | Name::SubjectEmail(found) => is_same_address(found, address),
        _ => false,
    })
}

/// Only the domain ignores case (RFC 5280 section 7.5).
fn is_same_address(a: &str, b: &str) -> bool {
    match (a.rsplit_once('@'), b.rsplit_once('@')) {
        (Some((a_local, a_domain)), Some((b_local, b_domain))) => {
            a_local == b_local && a_domain.eq_ignore_ascii_case(b_domain)
        }
        _ => false,
    }
}
