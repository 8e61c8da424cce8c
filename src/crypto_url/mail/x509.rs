//! The S/MIME certificates of an address.

use rustls::pki_types::UnixTime;

use crate::BoxError;
use crate::crypto_url::pins::{Pin, Pins, invalid_path};
use crate::crypto_url::retriever::certificates_in;
use crate::crypto_url::url::Meaning;
use crate::crypto_url::{Error, ErrorKind, Retriever};
use crate::error::Escaped;
use crate::pki::{Certificate, Name, Purpose};
use crate::support::task::blocking;

/// Never empty.
pub(super) async fn fetch(
    retriever: &Retriever,
    pins: &Pins,
    address: &str,
) -> Result<Vec<Certificate>, Error> {
    let (search, mut results) = (
        Search {
            retriever,
            pins,
            address,
        },
        Vec::new(),
    );
    for pin in &pins.certificates {
        results.push(search.by_certificate(pin).await);
    }
    for pin in pins.roots.iter().filter(|_| pins.certificates.is_empty()) {
        results.push(search.by_root(pin).await);
    }
    any_of(results)
}

struct Search<'a> {
    retriever: &'a Retriever,
    pins: &'a Pins,
    address: &'a str,
}

impl Search<'_> {
    async fn by_certificate(&self, pin: &Pin) -> Result<Vec<Certificate>, Error> {
        let mut chain = pin.fetch(self.retriever, None).await?;
        if self.pins.roots.is_empty() {
            return Ok(vec![chain.swap_remove(0)]);
        }
        self.add_roots(&mut chain, None).await;
        self.validate(chain).await
    }

    async fn by_root(&self, pin: &Pin) -> Result<Vec<Certificate>, Error> {
        let wanted = format!(
            "a certificate for {} under {}",
            Escaped(self.address),
            pin.head
        );
        self.retriever
            .first(wanted, pin.urls(Some(Meaning::ChainUrl)), |bytes| {
                self.in_chain(bytes)
            })
            .await
    }

    async fn in_chain(&self, bytes: bytes::Bytes) -> Result<Vec<Certificate>, BoxError> {
        let (mut all, mut results) = (certificates_in(&bytes)?, Vec::new());
        let leaves: Vec<_> = all
            .iter()
            .filter(|found| certifies(found, self.address))
            .cloned()
            .collect();
        if leaves.is_empty() {
            return Err("none of its certificates has that address".into());
        }
        self.add_roots(&mut all, Some(Meaning::RootUrl)).await;
        for leaf in leaves {
            results.push(
                self.validate([leaf].into_iter().chain(all.iter().cloned()).collect())
                    .await,
            );
        }
        Ok(any_of(results)?)
    }

    /// One that cannot be had shows when the path is validated.
    async fn add_roots(&self, chain: &mut Vec<Certificate>, only: Option<Meaning>) {
        for pin in &self.pins.roots {
            if !chain.iter().any(|found| pin.matches(found)) {
                chain.extend(pin.fetch(self.retriever, only).await.unwrap_or_default());
            }
        }
    }

    async fn validate(&self, chain: Vec<Certificate>) -> Result<Vec<Certificate>, Error> {
        let roots = self.pins.roots_among(chain.iter())?;
        let (owned, presented) = (roots.clone(), chain.clone());
        let path = blocking(move || {
            owned.validate(
                &presented[0],
                &presented[1..],
                Purpose::Email,
                UnixTime::now(),
            )
        })
        .await;
        let why = match path.map_err(invalid_path)? {
            path if path.is_constrained => {
                "has an issuer with name constraints, which cannot be checked for"
            }
            _ if !certifies(&chain[0], self.address) => "does not have the address",
            _ => {
                return self
                    .retriever
                    .check_revocation(&roots, &chain, Purpose::Email)
                    .await
                    .map(|()| vec![chain[0].clone()]);
            }
        };
        Err(Error::new(
            ErrorKind::PinMismatch,
            format_args!("the certificate {why} {}", Escaped(self.address)),
        ))
    }
}

/// RFC 5280 section 7.5: only the domain ignores case.
fn certifies(certificate: &Certificate, address: &str) -> bool {
    let split = |address: &str| {
        address
            .rsplit_once('@')
            .map(|(local, domain)| (local.to_owned(), domain.to_ascii_lowercase()))
    };
    certificate.typed_names().iter().any(|name| matches!(name, Name::Email(found) | Name::SubjectEmail(found) if split(found) == split(address)))
}

/// All that was found or, if nothing was, the first error.
fn any_of(results: Vec<Result<Vec<Certificate>, Error>>) -> Result<Vec<Certificate>, Error> {
    let mut found = Vec::new();
    for certificate in results.iter().flatten().flatten() {
        if !found.contains(certificate) {
            found.push(certificate.clone());
        }
    }
    results
        .into_iter()
        .find_map(Result::err)
        .filter(|_| found.is_empty())
        .map_or(Ok(found), Err)
}
