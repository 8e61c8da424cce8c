//! A certificate's issuers, and their CRLs.

use std::borrow::Cow;
use std::collections::HashSet;

use super::CertStoreClient;
use crate::cert_store::index::Issuer;
use crate::cert_store::{CrlQuery, Error, ErrorKind, Query, StoreLocation};
use crate::pki::{Certificate, Crl};

const MAX_DEPTH: usize = 8;
const MAX_CERTIFICATES: usize = 32;

impl CertStoreClient {
    /// `leaf`, then its issuer, and so on up to a root or as far as the store goes. No signature is checked.
    ///
    /// Where a CA has several certificates, as after a renewal or a cross-certification, all are there, nearest first,
    /// for path validation to choose from. Over 8 levels or 32 certificates is an error.
    pub async fn chain(&self, leaf: &Certificate) -> Result<Vec<Certificate>, Error> {
        let too_large = |what| Error::new(ErrorKind::TooLarge, format_args!("the chain has over {what}"));
        let (mut chain, mut asked, mut done) = (vec![leaf.clone()], HashSet::new(), 0);
        for _ in 0..=MAX_DEPTH {
            for at in std::mem::replace(&mut done, chain.len())..chain.len() {
                let Some(issuer) = Issuer::of(&chain[at]).filter(|issuer| asked.insert(*issuer)) else {
                    continue;
                };
                let mut found = self.for_issuer_of(&chain[at]).issuers(issuer).await?;
                found.retain(|found| !chain.contains(found));
                chain.extend(found);
                if chain.len() > MAX_CERTIFICATES {
                    return Err(too_large(format!("{MAX_CERTIFICATES} certificates")));
                }
            }
            if done == chain.len() {
                return Ok(chain);
            }
        }
        Err(too_large(format!("{MAX_DEPTH} levels")))
    }

    /// The CRLs from the issuers of these certificates, for [`Roots::crls`](crate::pki::Roots::crls).
    pub async fn crls_for(&self, chain: &[Certificate]) -> Result<Vec<Crl>, Error> {
        let (mut crls, mut asked) = (Vec::<Crl>::new(), HashSet::new());
        for certificate in chain {
            let Some(issuer) = Issuer::of(certificate).filter(|issuer| asked.insert(*issuer)) else {
                continue;
            };
            let mut found = self.for_issuer_of(certificate).crls_of(issuer).await?;
            found.retain(|found| !crls.contains(found));
            crls.extend(found);
            if crls.iter().map(|crl| crl.as_der().len()).sum::<usize>() > self.max_crl_size {
                let message = format!("the chain's CRLs are over the limit of {} bytes", self.max_crl_size);
                return Err(Error::new(ErrorKind::TooLarge, message));
            }
        }
        Ok(crls)
    }

    /// By the key first, which works where the names differ in case or in string type.
    async fn issuers(&self, issuer: Issuer) -> Result<Vec<Certificate>, Error> {
        if let Some(key_id) = issuer.key_id {
            let found = self.certificates(&Query::KeyIdHash(key_id)).await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }
        self.certificates(&Query::SubjectHash(issuer.name)).await
    }

    /// By the name first, which also finds the CRLs that have no key identifier.
    async fn crls_of(&self, issuer: Issuer) -> Result<Vec<Crl>, Error> {
        let mut found = self.crls(&CrlQuery::IssuerHash(issuer.name)).await?;
        let Some(by_key) = issuer.key_id.map(CrlQuery::KeyIdHash) else { return Ok(found) };
        // A CA with a new key keeps its name, and each key signs for its own certificates.
        if found.iter().any(|crl| by_key.matches(crl)) {
            found.retain(|crl| by_key.matches(crl) || crl.summary().authority_key_id.is_none());
        }
        if found.is_empty() { self.crls(&by_key).await } else { Ok(found) }
    }

    fn for_issuer_of(&self, certificate: &Certificate) -> Cow<'_, Self> {
        match self.follows_issuers {
            true => Cow::Owned(self.at(self.location.clone().or(StoreLocation::of_issuer(certificate)))),
            false => Cow::Borrowed(self),
        }
    }
}
