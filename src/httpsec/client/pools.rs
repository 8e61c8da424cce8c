//! Finds the arrangements of an identity with a server, and keeps their number within bounds.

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

const MAX_ORIGINS: usize = 1024;
const MAX_POOLS_PER_ORIGIN: usize = 1024;

/// What a protocol keeps for one identity and one server.
pub(super) trait Pool {
    fn new(identity: Identity, settings: &Settings) -> Self;
    fn identity(&self) -> &Identity;
    fn last_used(&self) -> Option<Instant>;
}

pub(super) struct Pools<P>(ReadMostly<HashMap<Box<str>, Vec<Entry<P>>, RandomState>>);

struct Entry<P> {
    /// Where the requests go, which a `Host` header can set apart from the origin.
    authority: Option<Authority>,
    pool: Arc<P>,
}

impl<P: Pool> Pools<P> {
    pub(super) fn new() -> Self {
        Self(ReadMostly::default())
    }

    /// `chosen` is an identity that the request brought.
    pub(super) fn get(
        &self,
        destination: &Destination,
        uri: &Uri,
        chosen: Option<&Identity>,
        settings: &Settings,
    ) -> Arc<P> {
        let (origin, authority, own) = (
            destination.origin(),
            uri.authority(),
            settings.identity.load(),
        );
        let identity = chosen.unwrap_or(&own);
        let find = |entries: &[Entry<P>]| {
            let is_same_place = |entry: &Entry<P>| {
                entry.authority.as_ref().map(Authority::as_str) == authority.map(Authority::as_str)
            };
            let found = entries
                .iter()
                .find(|entry| entry.pool.identity().is_same(identity) && is_same_place(entry));
            found.map(|entry| entry.pool.clone())
        };
        if let Some(pool) = self.0.read().get(origin).and_then(|entries| find(entries)) {
            return pool;
        }
        // These outlive the lock, since dropping a pool may run a remote key's own code.
        let (_old_origin, _old_pool);
        let mut origins = self.0.write();
        if origins.len() >= MAX_ORIGINS {
            let unused = origins
                .iter()
                .filter_map(|(origin, entries)| Some((unused_since(entries)?, origin)))
                .min();
            _old_origin = unused
                .map(|(_, origin)| origin.clone())
                .and_then(|origin| origins.remove(&origin));
        }
        let entries = origins.entry(origin.into()).or_default();
        if let Some(pool) = find(entries) {
            return pool;
        }
        if entries.len() >= MAX_POOLS_PER_ORIGIN {
            let unused = entries
                .chunks(1)
                .enumerate()
                .filter_map(|(at, entry)| Some((unused_since(entry)?, at)))
                .min();
            _old_pool = unused.map(|(_, at)| entries.swap_remove(at));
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

/// When the pools were last used, if ever, unless a call is using one now.
fn unused_since<P: Pool>(entries: &[Entry<P>]) -> Option<Option<Instant>> {
    let is_unused = entries
        .iter()
        .all(|entry| Arc::strong_count(&entry.pool) == 1);
    is_unused.then(|| {
        entries
            .iter()
            .filter_map(|entry| entry.pool.last_used())
            .max()
    })
}
