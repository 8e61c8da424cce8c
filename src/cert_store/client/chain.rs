//! Gathers a certificate's issuers from a store, and the CRLs of those issuers.

use std::borrow::Cow;
use std::collections::HashSet;

use super::{CertStoreClient, Matches};
use crate::cert_store::index::{CrlKind, Issuer};
use crate::cert_store::{
    Collection, CrlQuery, Error, ErrorKind, MAX_MATCHES, Query, StoreLocation,
};
use crate::pki::{Certificate, Crl};

/// The most levels of issuers above a leaf. A store could otherwise lead the client on without end.
const MAX_DEPTH: usize = 8;
/// The most certificates in a chain, and the most signers of its CRLs. Each may cost further
/// queries.
const MAX_CERTIFICATES: usize = 32;

impl CertStoreClient {
    /// Returns `leaf`, then its issuer, and so on up to a root or as far as the store goes. No
    /// signature is checked.
    ///
    /// A CA may have several certificates, as after a renewal or a cross-certification. All of them
    /// are returned, nearest to the leaf first, for path validation to choose from. More than 8
    /// levels or 32 certificates is an error.
    pub async fn chain(&self, leaf: &Certificate) -> Result<Vec<Certificate>, Error> {
        let mut chain = vec![leaf.clone()];
        let mut asked = HashSet::new();

        // The search is breadth first. `level` is the part of `chain` that the last round added.
        let mut level = 0..1;
        for _ in 0..=MAX_DEPTH {
            for index in level.clone() {
                let certificate = &chain[index];
                let Some(issuer) = unasked_issuer(certificate, &mut asked) else {
                    continue;
                };
                let client = self.for_issuer_of(certificate);
                let mut found = client.certificates_of(issuer).await?;
                found.retain(|found| !chain.contains(found));
                chain.extend(found);
                if chain.len() > MAX_CERTIFICATES {
                    return Err(too_large(format!(
                        "the chain has over {MAX_CERTIFICATES} certificates"
                    )));
                }
            }

            level = level.end..chain.len();
            if level.is_empty() {
                return Ok(chain);
            }
        }
        Err(too_large(format!("the chain has over {MAX_DEPTH} levels")))
    }

    /// The complete and delta CRLs from the issuers of these certificates, for
    /// [`Roots::crls`](crate::pki::Roots::crls).
    pub async fn crls_for(&self, chain: &[Certificate]) -> Result<Vec<Crl>, Error> {
        let mut crls = Vec::new();
        let mut asked = HashSet::new();
        for certificate in chain {
            let Some(issuer) = unasked_issuer(certificate, &mut asked) else {
                continue;
            };
            crls.extend(self.for_issuer_of(certificate).crls_of(issuer).await?);
            Crl::dedup(&mut crls);
            self.check_crl_limits(&crls)?;
        }
        Ok(crls)
    }

    /// Bounds what the CRLs of one chain add up to, since they come in many replies.
    fn check_crl_limits(&self, crls: &[Crl]) -> Result<(), Error> {
        let max_count = self.max_matches.max(MAX_MATCHES);
        if crls.len() > max_count {
            return Err(too_large(format!("the chain has over {max_count} CRLs")));
        }

        let max_size = self.max_crl_size;
        let size: usize = crls.iter().map(|crl| crl.as_der().len()).sum();
        if size > max_size {
            return Err(too_large(format!(
                "the chain's CRLs are over the limit of {max_size} bytes"
            )));
        }
        Ok(())
    }

    /// The certificates of `issuer`. It asks by key identifier first, which works even where two
    /// certificates spell the name with different case or string types.
    async fn certificates_of(&self, issuer: Issuer) -> Result<Vec<Certificate>, Error> {
        for key_id in issuer.key_ids() {
            let found = self.certificates(&Query::KeyIdHash(key_id)).await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }
        self.certificates(&Query::SubjectHash(issuer.name)).await
    }

    /// The certificates of the keys that signed `crls`, apart from those in `known`. No signature
    /// is checked.
    pub(in crate::cert_store) async fn signers_of(
        &self,
        crls: &[Crl],
        known: &[Certificate],
    ) -> Result<Vec<Certificate>, Error> {
        let is_known = |key_id| {
            let query = Query::KeyIdHash(key_id);
            known.iter().any(|certificate| query.matches(certificate))
        };

        let mut signers = Vec::new();
        let mut asked = HashSet::new();
        for crl in crls {
            let issuer = Issuer::of_crl(crl);
            if !asked.insert(issuer) || issuer.key_id.is_some_and(is_known) {
                continue;
            }

            let mut found = self.certificates_of(issuer).await?;
            found.retain(|found| !known.contains(found) && !signers.contains(found));
            signers.extend(found);
            if signers.len() > MAX_CERTIFICATES {
                return Err(too_large(format!(
                    "the chain's CRLs have over {MAX_CERTIFICATES} signers"
                )));
            }
        }
        Ok(signers)
    }

    /// The CRLs of `issuer`, asked for both by name and by key.
    ///
    /// The name finds the CRLs that have no key identifier, and those of the issuer's other keys.
    /// The key finds those that spell the name in another way, which may be newer.
    async fn crls_of(&self, issuer: Issuer) -> Result<Vec<Crl>, Error> {
        let mut found = self
            .crls_with_deltas(&CrlQuery::IssuerHash(issuer.name))
            .await?;
        for by_key in issuer.key_ids().map(CrlQuery::KeyIdHash) {
            let more = self.crls_with_deltas(&by_key).await?;
            let has_complete_crl = more.iter().any(|crl| !crl.is_delta());
            found.extend(more);
            // The store knows the key in this form, so there is no need to try the other.
            if has_complete_crl {
                break;
            }
        }
        Ok(found)
    }

    async fn crls_with_deltas(&self, query: &CrlQuery) -> Result<Vec<Crl>, Error> {
        let Matches { store, mut found } = self.search_crls(query, CrlKind::Complete).await?;

        // Only the store that had the complete CRL is asked for deltas. Most CAs have none, so the
        // search would otherwise go on to the fallback stores, and fail if one of them is down.
        let deltas = match store {
            Some(store) => {
                let location = StoreLocation::only(Collection::Crls, store.clone());
                self.at(location).delta_crls(query).await?
            }
            None => self.delta_crls(query).await?,
        };
        found.extend(deltas);
        Ok(found)
    }

    /// The client to ask about the issuer of `certificate`. If AuthorityInfoAccess is followed, it
    /// falls back to the stores that the certificate names.
    fn for_issuer_of(&self, certificate: &Certificate) -> Cow<'_, Self> {
        if !self.follows_issuers {
            return Cow::Borrowed(self);
        }
        let named = StoreLocation::of_issuer(certificate);
        Cow::Owned(self.at(self.location.clone().or(named)))
    }
}

/// The issuer of `certificate`, which is added to `asked`. Returns `None` if it was there
/// already, or if the certificate is its own issuer.
fn unasked_issuer(certificate: &Certificate, asked: &mut HashSet<Issuer>) -> Option<Issuer> {
    let issuer = Issuer::of(certificate)?;
    asked.insert(issuer).then_some(issuer)
}

fn too_large(message: String) -> Error {
    Error::new(ErrorKind::TooLarge, message)
}
