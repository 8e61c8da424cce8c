//! Finds the pool of an identity with a server, and keeps the number of pools within bounds.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::quality::RandomState;
use http::Uri;
use http::uri::Authority;
use tokio::time::Instant;

use super::destination::Destination;
use super::settings::Settings;
use crate::httpsec::Identity;
use crate::support::read_mostly::ReadMostly;

/// With this many origins, a new pool pushes out the origin that has been unused for longest.
const MAX_ORIGINS: usize = 1024;
/// With this many pools, a new one of the origin pushes out the one that has been unused for
/// longest. Each identity that calls an origin has a pool of its own.
const MAX_POOLS_PER_ORIGIN: usize = 1024;

/// The arrangements that a protocol keeps for one identity and one server.
pub(super) trait Pool {
    fn new(identity: Identity, settings: &Settings) -> Self;
    fn identity(&self) -> &Identity;
    /// When a request last used the pool, or `None` if it has nothing worth keeping.
    fn last_used(&self) -> Option<Instant>;
}

/// All the pools of one protocol in a client layer.
///
/// A pool that a call is using is never pushed out, so the calls in flight can add to the limits.
pub(super) struct Pools<P>(ReadMostly<ByOrigin<P>>);

type ByOrigin<P> = HashMap<Box<str>, Vec<Entry<P>>, RandomState>;

struct Entry<P> {
    /// The authority that the pool's requests are sent to. With a `Host` header it differs from the
    /// origin's, and two replicas of one origin may not know each other's tokens.
    authority: Option<Authority>,
    /// Each call that is using the pool holds a clone of this.
    pool: Arc<P>,
}

impl<P: Pool> Pools<P> {
    pub(super) fn new() -> Self {
        Self(ReadMostly::default())
    }

    /// The pool for a request to `uri`, which is made if there is none.
    ///
    /// `chosen_identity` is one that the request brought in place of the layer's own.
    pub(super) fn get(
        &self,
        destination: &Destination,
        uri: &Uri,
        chosen_identity: Option<Identity>,
        settings: &Settings,
    ) -> Arc<P> {
        let origin = destination.origin();
        let authority = uri.authority();
        let own_identity = settings.identity.load();
        let identity = chosen_identity.as_ref().unwrap_or(&own_identity);
        if let Some(entries) = self.0.read().get(origin)
            && let Some(pool) = find(entries, identity, authority)
        {
            return pool;
        }

        // What is pushed out is declared before the lock, and so is dropped after it. Dropping a
        // pool may run the application's code for a remote key.
        let _evicted_origin;
        let _evicted_pool;
        let mut origins = self.0.write();
        if origins.len() >= MAX_ORIGINS {
            _evicted_origin = evict_origin(&mut origins);
        }
        let entries = origins.entry(origin.into()).or_default();
        // Another call may have made the pool since the read lock was held.
        if let Some(pool) = find(entries, identity, authority) {
            return pool;
        }
        if entries.len() >= MAX_POOLS_PER_ORIGIN {
            _evicted_pool = evict_pool(entries);
        }

        let pool = Arc::new(P::new(identity.clone(), settings));
        entries.push(Entry {
            authority: authority.cloned(),
            pool: pool.clone(),
        });
        pool
    }

    /// Lets go of an identity's key and arrangements. Calls that are using them go on.
    pub(super) fn forget(&self, identity: &Identity) {
        self.0.write().retain(|_, entries| {
            entries.retain(|entry| !entry.pool.identity().is_same(identity));
            !entries.is_empty()
        });
    }
}

impl<P> Entry<P> {
    fn is_unused(&self) -> bool {
        Arc::strong_count(&self.pool) == 1
    }
}

fn find<P: Pool>(
    entries: &[Entry<P>],
    identity: &Identity,
    authority: Option<&Authority>,
) -> Option<Arc<P>> {
    let authority = authority.map(Authority::as_str);
    let found = entries.iter().find(|entry| {
        entry.pool.identity().is_same(identity)
            && entry.authority.as_ref().map(Authority::as_str) == authority
    })?;
    Some(found.pool.clone())
}

/// Removes the origin that was used longest ago, among those that no call is using.
fn evict_origin<P: Pool>(origins: &mut ByOrigin<P>) -> Option<Vec<Entry<P>>> {
    let last_used = |entries: &[Entry<P>]| {
        let times = entries.iter().filter_map(|entry| entry.pool.last_used());
        times.max()
    };
    let (oldest, _) = origins
        .iter()
        .filter(|(_, entries)| entries.iter().all(Entry::is_unused))
        .min_by_key(|(origin, entries)| (last_used(entries), *origin))?;
    let oldest = oldest.clone();
    origins.remove(&oldest)
}

/// Removes the pool that was used longest ago, among those that no call is using.
fn evict_pool<P: Pool>(entries: &mut Vec<Entry<P>>) -> Option<Entry<P>> {
    let (oldest, _) = entries
        .iter()
        .enumerate()
        .filter(|(_, entry)| entry.is_unused())
        .min_by_key(|(_, entry)| entry.pool.last_used())?;
    Some(entries.swap_remove(oldest))
}
