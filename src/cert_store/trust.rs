//! A store as a source of HTTPsec keys.
//!
//! For each peer, this looks up the certificates that bear its id, gathers their issuers and those
//! issuers' CRLs from the store, and validates a path to the roots.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustls::pki_types::UnixTime;
use tokio::time::Instant;

use super::index::{Issuer, without_scheme};
use super::seen::{SeenCrl, SeenCrls};
use super::{CertStoreClient, Query};
use crate::BoxError;
use crate::httpsec::{Claim, TrustSource};
use crate::pki::{Certificate, Crl, PublicKey, Roots};
use crate::support::task::{blocking, lock};

/// How many of an id's certificates are tried, newest first. A peer that renews often leaves many
/// in the store, and each costs further queries.
const MAX_CANDIDATES: usize = 8;
/// The cache of CRLs is emptied when it has slots for more chains than this.
const MAX_CACHED_CHAINS: usize = 64;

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
/// The store cannot add a peer, and cannot take back a CRL that this value or a clone has verified.
/// It can hide a CRL that it has never served, so use [`Roots::require_crls`] where that matters.
///
/// Do not combine this with `Trust::ca` for the same roots, or with trust on first use. Either
/// would let a revoked peer in.
#[derive(Clone)]
#[must_use]
pub struct StoreTrust {
    client: CertStoreClient,
    roots: Roots,
    crl_cache_lifetime: Duration,
    /// Recently fetched CRLs, keyed by the issuers of the chain that they were fetched for.
    cached: Arc<Mutex<HashMap<Vec<Issuer>, Slot>>>,
    /// The CRLs that the store may not take back. They are not kept in the slots, because the store
    /// chooses a chain's issuers, and so could steer a chain to an empty slot.
    seen: Arc<Mutex<SeenCrls>>,
}

/// The cache entry for one chain. It stays locked during a fetch, so that concurrent lookups wait
/// for that fetch and do not repeat it.
type Slot = Arc<tokio::sync::Mutex<Option<Fetched>>>;

struct Fetched {
    at: Instant,
    /// The configured roots, with the chain's CRLs added.
    roots: Roots,
}

impl StoreTrust {
    /// Looks peers up with `client`, and validates them against `roots`.
    pub fn new(client: CertStoreClient, roots: Roots) -> Self {
        Self {
            client,
            roots,
            crl_cache_lifetime: Duration::from_secs(10),
            cached: Arc::default(),
            seen: Arc::default(),
        }
    }

    /// How long fetched CRLs are used, so that a stranger cannot have them fetched again and again.
    /// The default is 10 s.
    ///
    /// A revoked peer is refused within the sum of this time and
    /// [`Trust::recheck_after`](crate::Trust::recheck_after).
    pub fn crl_cache_lifetime(mut self, time: Duration) -> Self {
        self.crl_cache_lifetime = time;
        self
    }

    /// The newest certificates in the store that have the claimed id as a name or a URI. If the
    /// peer presented a key, only certificates of that key count.
    async fn candidates(&self, claim: &Claim) -> Result<Vec<Certificate>, BoxError> {
        let id = claim.id().as_str();
        let mut found = self.client.certificates(&Query::Name(id.into())).await?;
        let uri_query = Query::Uri(without_scheme(id).into());
        let mut by_uri = self.client.certificates(&uri_query).await?;
        by_uri.retain(|certificate| !found.contains(certificate));
        found.extend(by_uri);

        if let Some(presented) = &claim.key {
            found.retain(|certificate| certificate.public_key() == presented);
        }
        found.sort_by_cached_key(|certificate| Reverse(certificate.parsed().validity().not_before));
        found.truncate(MAX_CANDIDATES);
        Ok(found)
    }

    /// The roots, with the CRLs that bear on `chain`. They come from the cache while it is fresh.
    async fn roots_with_crls(&self, chain: &[Certificate]) -> Result<Roots, BoxError> {
        // The path may also go through certificates that were configured with the roots.
        let covered = [chain, &self.roots.revocable_above(chain)].concat();

        let slot = self.slot_for(&covered);
        let mut slot = slot.lock().await;
        if let Some(fetched) = &*slot
            && fetched.at.elapsed() < self.crl_cache_lifetime
        {
            return Ok(fetched.roots.clone());
        }

        let served = self.fetch_crls(covered).await?;
        let roots = self.roots.clone();
        let seen = self.seen.clone();
        let roots = blocking(move || served.add_to(roots, &seen)).await?;
        *slot = Some(Fetched {
            at: Instant::now(),
            roots: roots.clone(),
        });
        Ok(roots)
    }

    fn slot_for(&self, certificates: &[Certificate]) -> Slot {
        let mut cached = lock(&self.cached);
        if cached.len() > MAX_CACHED_CHAINS {
            cached.clear();
        }
        let issuers = certificates.iter().filter_map(Issuer::of).collect();
        cached.entry(issuers).or_default().clone()
    }

    /// Asks the store for the CRLs that may list any of `covered`, and for what is needed to verify
    /// those CRLs.
    async fn fetch_crls(&self, covered: Vec<Certificate>) -> Result<ServedCrls, BoxError> {
        let mut crls = self.client.crls_for(&covered).await?;

        // An issuer may have signed a CRL with another of its keys, whose certificate is not in the
        // chain.
        let known = [&covered[..], self.roots.root_certificates()].concat();
        let signers = self.client.signers_of(&crls, &known).await?;

        // Such a CRL does not count if that key is itself revoked, so the signers need CRLs too.
        let asked: Vec<_> = covered.iter().map(Issuer::of).collect();
        let mut unasked = signers.clone();
        unasked.retain(|signer| !asked.contains(&Issuer::of(signer)));
        crls.extend(self.client.crls_for(&unasked).await?);

        Ok(ServedCrls {
            covered,
            known,
            signers,
            crls,
        })
    }
}

/// What a store has served about the revocation of one chain. None of it is verified yet.
struct ServedCrls {
    /// The certificates that the CRLs were fetched for.
    covered: Vec<Certificate>,
    /// `covered` and the roots.
    known: Vec<Certificate>,
    /// The certificates of the CRLs' signers, apart from those in `known`.
    signers: Vec<Certificate>,
    crls: Vec<Crl>,
}

impl ServedCrls {
    /// Adds these CRLs to `roots`, with those that were seen before, and brings `seen` up to date.
    /// It verifies signatures, so it should run off the async threads.
    fn add_to(self, roots: Roots, seen: &Mutex<SeenCrls>) -> Result<Roots, BoxError> {
        let Self {
            covered,
            known,
            mut signers,
            crls: served,
        } = self;

        // The copies that were seen come first, so that `dedup` keeps them. They have been indexed
        // and verified already.
        let earlier = lock(seen).about(&[&covered[..], &signers].concat());
        let mut crls = Vec::new();
        for SeenCrl { crl, signer } in earlier {
            crls.push(crl);
            if !known.contains(&signer) && !signers.contains(&signer) {
                signers.push(signer);
            }
        }
        crls.extend(served);
        Crl::dedup(&mut crls);

        // The chain's certificates are lent to a clone of the roots, to verify the CRLs with. The
        // roots that are returned do not keep them.
        let roots = roots.intermediates(signers);
        let (superseded, needed) = roots.clone().intermediates(covered.clone()).sift(&crls);
        lock(seen).update(&superseded, needed);

        let roots = roots.crls(crls)?;
        for warning in roots.clone().intermediates(covered).crl_warnings() {
            tracing::warn!("{warning}");
        }
        Ok(roots)
    }
}

impl TrustSource for StoreTrust {
    async fn keys(&self, claim: &Claim) -> Result<Vec<PublicKey>, BoxError> {
        let mut keys = Vec::new();
        for leaf in self.candidates(claim).await? {
            let chain = self.client.chain(&leaf).await?;
            // The first check is without CRLs, so that only a certificate that a trusted CA issued
            // can cause CRLs to be fetched.
            if !vouches(self.roots.without_crls(), &chain, claim).await {
                continue;
            }
            let roots = self.roots_with_crls(&chain).await?;
            if vouches(roots, &chain, claim).await {
                keys.push(leaf.public_key().clone());
            }
        }
        Ok(keys)
    }

    fn reads_certificates(&self) -> bool {
        false
    }
}

/// Whether the first certificate of `chain` has a valid path to `roots`, and names the claimed id.
async fn vouches(roots: Roots, chain: &[Certificate], claim: &Claim) -> bool {
    let leaf = chain[0].clone();
    let issuers = chain[1..].to_vec();
    let purpose = claim.purpose();

    match blocking(move || roots.validate(&leaf, &issuers, purpose, UnixTime::now())).await {
        Ok(path) => claim.is_named_by(&chain[0], &path),
        Err(reason) => {
            tracing::info!(peer = %claim.id(), %reason, "a certificate in the store is not valid");
            false
        }
    }
}

impl fmt::Debug for StoreTrust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreTrust")
            .field("client", &self.client)
            .field("roots", &self.roots)
            .finish_non_exhaustive()
    }
}
