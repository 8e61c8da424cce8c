//! A store as a source of HTTPsec keys.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustls::pki_types::UnixTime;
use tokio::time::Instant;

use super::index::{Issuer, without_scheme};
use super::seen::SeenCrls;
use super::{CertStoreClient, Query};
use crate::BoxError;
use crate::httpsec::{Claim, TrustSource};
use crate::pki::{Certificate, Crl, PublicKey, Roots};
use crate::support::task::{blocking, lock};

/// The newest are tried: an id that renews often leaves many behind.
const MAX_CANDIDATES: usize = 8;
const MAX_CACHED: usize = 64;

/// Trusts the peers whose certificates are in a store, have a path to the roots, and are on none of
/// the store's CRLs.
///
/// ```no_run
/// # use tower_httpsec::{Trust, cert_store::{CertStoreClient, StoreTrust}, pki::Roots};
/// # fn run(client: CertStoreClient) -> Result<(), tower_httpsec::BoxError> {
/// let trust = Trust::source(StoreTrust::new(client, Roots::from_path("ca.crt")?));
/// # Ok(()) }
/// ```
///
/// The store cannot add a peer, nor take back a CRL that this value or a clone has verified. It can
/// hide one from the start: use [`Roots::require_crls`] where that matters. Do not combine this
/// with `Trust::ca` for the same roots, or with trust on first use, which would let a revoked peer
/// in.
#[derive(Clone)]
#[must_use]
pub struct StoreTrust {
    client: CertStoreClient,
    roots: Roots,
    crl_cache: Duration,
    /// By the issuers of a chain.
    cached: Arc<Mutex<HashMap<Vec<Issuer>, Slot>>>,
    /// Apart from the slots, since the store chooses a chain's issuers and so its slot.
    seen: Arc<Mutex<SeenCrls>>,
}

/// The roots with a chain's CRLs, and when those were fetched.
type Slot = Arc<tokio::sync::Mutex<Option<(Instant, Roots)>>>;

impl StoreTrust {
    /// Looks peers up with `client`, and validates them against `roots`.
    pub fn new(client: CertStoreClient, roots: Roots) -> Self {
        Self {
            client,
            roots,
            crl_cache: Duration::from_secs(10),
            cached: Arc::default(),
            seen: Arc::default(),
        }
    }

    /// How long fetched CRLs are used, so that a stranger cannot have them fetched again and again.
    /// The default is 10 s.
    ///
    /// A revoked peer is out within this time and
    /// [`Trust::recheck_after`](crate::Trust::recheck_after).
    pub fn crl_cache_lifetime(mut self, time: Duration) -> Self {
        self.crl_cache = time;
        self
    }

    async fn candidates(&self, claim: &Claim) -> Result<Vec<Certificate>, BoxError> {
        let id = claim.id().as_str();
        let mut found = self.client.certificates(&Query::Name(id.into())).await?;
        let by_uri = self
            .client
            .certificates(&Query::Uri(without_scheme(id).into()))
            .await?;
        found.extend(
            by_uri
                .into_iter()
                .filter(|other| !found.contains(other))
                .collect::<Vec<_>>(),
        );
        if let Some(presented) = &claim.key {
            found.retain(|found| found.public_key() == presented);
        }
        found.sort_by_cached_key(|found| std::cmp::Reverse(found.parsed().validity().not_before));
        found.truncate(MAX_CANDIDATES);
        Ok(found)
    }

    async fn with_crls(&self, chain: &[Certificate]) -> Result<Roots, BoxError> {
        // The path may go through any of these.
        let covered = [chain, &self.roots.revocable_above(chain)].concat();
        let slot = {
            let mut cached = lock(&self.cached);
            if cached.len() > MAX_CACHED {
                cached.clear();
            }
            cached
                .entry(covered.iter().filter_map(Issuer::of).collect())
                .or_default()
                .clone()
        };
        let mut slot = slot.lock().await;
        if let Some((_, roots)) = slot
            .as_ref()
            .filter(|(fetched, _)| fetched.elapsed() < self.crl_cache)
        {
            return Ok(roots.clone());
        }
        let mut crls = self.client.crls_for(&covered).await?;
        // Another key of an issuer may list these certificates, unless that key is itself revoked.
        let known: Vec<_> = covered
            .iter()
            .chain(self.roots.anchors())
            .cloned()
            .collect();
        let mut signers = self.client.signers_of(&crls, &known).await?;
        let asked: Vec<_> = covered.iter().map(Issuer::of).collect();
        let unasked = signers
            .iter()
            .filter(|signer| !asked.contains(&Issuer::of(signer)));
        crls.extend(
            self.client
                .crls_for(&unasked.cloned().collect::<Vec<_>>())
                .await?,
        );
        let (roots, seen) = (self.roots.clone(), self.seen.clone());
        let load = move || {
            // The copies that were seen come first, since they have been indexed and verified.
            let (mut all, earlier): (Vec<_>, Vec<_>) = lock(&seen)
                .about(&[&covered[..], &signers].concat())
                .into_iter()
                .unzip();
            all.extend(crls);
            Crl::dedup(&mut all);
            for signer in earlier {
                if !known.contains(&signer) && !signers.contains(&signer) {
                    signers.push(signer);
                }
            }
            let roots = roots.intermediates(signers);
            let (spare, needed) = roots.clone().intermediates(covered.clone()).sift(&all);
            lock(&seen).update(&spare, needed);
            let roots = roots.crls(all)?;
            for warning in roots.clone().intermediates(covered).crl_warnings() {
                tracing::warn!("{warning}");
            }
            Ok::<_, BoxError>(roots)
        };
        let roots = blocking(load).await?;
        Ok(slot.insert((Instant::now(), roots)).1.clone())
    }
}

impl TrustSource for StoreTrust {
    async fn keys(&self, claim: &Claim) -> Result<Vec<PublicKey>, BoxError> {
        let mut keys = Vec::new();
        for leaf in self.candidates(claim).await? {
            let chain = self.client.chain(&leaf).await?;
            // First without CRLs, so that only a CA's own certificates cause one to be fetched.
            if vouches(self.roots.without_crls(), &chain, claim).await
                && vouches(self.with_crls(&chain).await?, &chain, claim).await
            {
                keys.push(leaf.public_key().clone());
            }
        }
        Ok(keys)
    }

    fn reads_certificates(&self) -> bool {
        false
    }
}

async fn vouches(roots: Roots, chain: &[Certificate], claim: &Claim) -> bool {
    let (owned, purpose) = (chain.to_vec(), claim.purpose());
    let path =
        blocking(move || roots.validate(&owned[0], &owned[1..], purpose, UnixTime::now())).await;
    let path = path.inspect_err(
        |reason| tracing::info!(peer = %claim.id(), %reason, "a certificate in the store is not valid"),
    );
    path.is_ok_and(|path| claim.is_named_by(&chain[0], &path))
}

impl fmt::Debug for StoreTrust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreTrust")
            .field("client", &self.client)
            .field("roots", &self.roots)
            .finish_non_exhaustive()
    }
}
