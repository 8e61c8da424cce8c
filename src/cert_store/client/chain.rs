//! A certificate's issuers, and their CRLs.

use std::borrow::Cow;
use std::collections::HashSet;

use super::CertStoreClient;
use crate::cert_store::index::{CrlKind, Issuer};
use crate::cert_store::{
    Collection, CrlQuery, Error, ErrorKind, MAX_MATCHES, Query, StoreLocation,
};
use crate::pki::{Certificate, Crl};

const MAX_DEPTH: usize = 8;
const MAX_CERTIFICATES: usize = 32;

impl CertStoreClient {
    /// `leaf`, then its issuer, and so on up to a root or as far as the store goes. No signature is
    /// checked.
    ///
    /// Where a CA has several certificates, as after a renewal or a cross-certification, all are
    /// there, nearest first, for path validation to choose from. Over 8 levels or 32 certificates
    /// is an error.
    pub async fn chain(&self, leaf: &Certificate) -> Result<Vec<Certificate>, Error> {
        let too_large = |what| {
            Error::new(
                ErrorKind::TooLarge,
                format_args!("the chain has over {what}"),
            )
        };
        let (mut chain, mut asked, mut done) = (vec![leaf.clone()], HashSet::new(), 0);
        for _ in 0..=MAX_DEPTH {
            for at in std::mem::replace(&mut done, chain.len())..chain.len() {
                let Some(issuer) = Issuer::of(&chain[at]).filter(|issuer| asked.insert(*issuer))
                else {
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

    /// The complete and delta CRLs from the issuers of these certificates, for
    /// [`Roots::crls`](crate::pki::Roots::crls).
    pub async fn crls_for(&self, chain: &[Certificate]) -> Result<Vec<Crl>, Error> {
        let (mut crls, mut asked) = (Vec::<Crl>::new(), HashSet::new());
        for certificate in chain {
            let Some(issuer) = Issuer::of(certificate).filter(|issuer| asked.insert(*issuer))
            else {
                continue;
            };
            crls.extend(self.for_issuer_of(certificate).crls_of(issuer).await?);
            Crl::dedup(&mut crls);
            let max_count = self.max_matches.max(MAX_MATCHES);
            if crls.len() > max_count {
                return Err(Error::new(
                    ErrorKind::TooLarge,
                    format_args!("the chain has over {max_count} CRLs"),
                ));
            }
            if crls.iter().map(|crl| crl.as_der().len()).sum::<usize>() > self.max_crl_size {
                let message = format!(
                    "the chain's CRLs are over the limit of {} bytes",
                    self.max_crl_size
                );
                return Err(Error::new(ErrorKind::TooLarge, message));
            }
        }
        Ok(crls)
    }

    /// By the key first, which works where the names differ in case or in string type.
    async fn issuers(&self, issuer: Issuer) -> Result<Vec<Certificate>, Error> {
        for key_id in issuer.key_ids() {
            let found = self.certificates(&Query::KeyIdHash(key_id)).await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }
        self.certificates(&Query::SubjectHash(issuer.name)).await
    }

    /// The certificates of the keys that signed `crls`, but for those that `known` has. No
    /// signature is checked.
    pub(in crate::cert_store) async fn signers_of(
        &self,
        crls: &[Crl],
        known: &[Certificate],
    ) -> Result<Vec<Certificate>, Error> {
        let (mut signers, mut asked) = (Vec::new(), HashSet::new());
        for issuer in crls
            .iter()
            .map(Issuer::of_crl)
            .filter(|issuer| asked.insert(*issuer))
            .collect::<Vec<_>>()
        {
            let is_known = |key_id| {
                known
                    .iter()
                    .any(|found| Query::KeyIdHash(key_id).matches(found))
            };
            if !issuer.key_id.is_some_and(is_known) {
                let mut found = self.issuers(issuer).await?;
                found.retain(|found| !known.contains(found) && !signers.contains(found));
                signers.extend(found);
            }
            if signers.len() > MAX_CERTIFICATES {
                let message = format!("the chain's CRLs have over {MAX_CERTIFICATES} signers");
                return Err(Error::new(ErrorKind::TooLarge, message));
            }
        }
        Ok(signers)
    }

    /// The name finds the CRLs that have no key identifier, and those of the issuer's other keys.
    /// The key finds those that spell the name in another way, which may be the newer.
    async fn crls_of(&self, issuer: Issuer) -> Result<Vec<Crl>, Error> {
        let mut found = self
            .crls_with_deltas(&CrlQuery::IssuerHash(issuer.name))
            .await?;
        for by_key in issuer.key_ids().map(CrlQuery::KeyIdHash) {
            let more = self.crls_with_deltas(&by_key).await?;
            let is_known_so = more.iter().any(|crl| !crl.is_delta());
            found.extend(more);
            if is_known_so {
                break;
            }
        }
        Ok(found)
    }

    async fn crls_with_deltas(&self, query: &CrlQuery) -> Result<Vec<Crl>, Error> {
        let (store, mut found) = self.search_crls(query, CrlKind::Complete).await?;
        // Most CAs have no delta, and the search for one must not run on into a fallback that is
        // down.
        let same = store.map(|store| self.at(StoreLocation::only(Collection::Crls, store.clone())));
        found.extend(same.as_ref().unwrap_or(self).delta_crls(query).await?);
        Ok(found)
    }

    fn for_issuer_of(&self, certificate: &Certificate) -> Cow<'_, Self> {
        match self.follows_issuers {
            true => Cow::Owned(
                self.at(self
                    .location
                    .clone()
                    .or(StoreLocation::of_issuer(certificate))),
            ),
            false => Cow::Borrowed(self),
        }
    }
}
