//! Keeps the entries of proven tokens in this process, so that a request needs one round trip.
//!
//! A stale entry lets nobody in. Every request still advances its count on Redis, and that fails
//! for a token which has ended.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use foldhash::quality::RandomState;

use crate::httpsec::tokens::{Arrangement, ProtocolEntry, Token};
use crate::support::task::lock;

/// How many entries are kept. This bounds memory: any other token costs a second round trip.
const CAPACITY: usize = 10_000;
/// A sweep walks the whole cache, so it runs no more often than this.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// The decrypted entries of tokens that are in use.
#[derive(Default)]
pub(super) struct Cache {
    /// The entries are boxed, so that the map's growth leaves no unwiped copy of their keys.
    entries: DashMap<Token, Box<Arrangement>, RandomState>,
    last_sweep: Mutex<Option<Instant>>,
}

/// Whether a token has had a valid request, according to Redis.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Usage {
    Unused,
    Working,
}

impl Cache {
    pub(super) fn get(&self, token: Token) -> Option<Arrangement> {
        self.entries
            .get(&token)
            .map(|cached| Arrangement::clone(&cached))
    }

    /// Caches the entry if its token is proven. Anyone can have unproven tokens made, and could
    /// push the others out with them.
    ///
    /// `usage` is not authenticated, so a sealed token goes only by the mark in its encrypted
    /// entry.
    pub(super) fn offer(&self, token: Token, arrangement: &Arrangement, usage: Usage) {
        let is_proven = match &arrangement.0 {
            ProtocolEntry::Standard(_) => usage == Usage::Working,
            ProtocolEntry::Sealed(entry) => entry.keys.unproven.is_none(),
        };
        if !is_proven {
            return;
        }

        if self.entries.len() >= CAPACITY {
            self.evict_a_quarter();
        }
        self.entries.insert(token, Box::new(arrangement.clone()));
    }

    /// Any quarter will do, since a token that is still in use comes back with its next request.
    fn evict_a_quarter(&self) {
        let mut seen = 0;
        self.entries.retain(|_, _| {
            seen += 1;
            seen % 4 != 0
        });
    }

    /// Wipes the keys of tokens that have reached `max_age`, unless there was a sweep lately.
    pub(super) fn sweep(&self, max_age: Duration) {
        let mut last_sweep = lock(&self.last_sweep);
        if last_sweep.is_none_or(|last| last.elapsed() >= SWEEP_INTERVAL) {
            *last_sweep = Some(Instant::now());
            self.retain(|cached| cached.age() < max_age);
        }
    }

    pub(super) fn retain(&self, is_kept: impl Fn(&Arrangement) -> bool) {
        self.entries.retain(|_, cached| is_kept(cached));
    }

    pub(super) fn remove(&self, token: Token) {
        self.entries.remove(&token);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::httpsec::peer::Standing;
    use crate::httpsec::protocol::sealed::{Keys, Transcript, raw};
    use crate::httpsec::tokens::TokenEntry;
    use crate::{Identity, Peer};

    #[test]
    fn it_keeps_only_proven_tokens_within_its_capacity_and_their_age() {
        let bob = Identity::from_files("tests/vectors/bob.key", "tests/vectors/bob.crt").unwrap();
        let peer = Peer::new(
            bob.id().clone(),
            bob.certificate().public_key().clone(),
            Standing::Requester,
            Vec::new(),
        );
        let arrangement = |unproven| {
            Arrangement(ProtocolEntry::Sealed(TokenEntry {
                keys: Keys {
                    secrets: raw::secrets(),
                    unproven,
                },
                peer: peer.clone(),
                responder: bob.id().clone(),
                created: std::time::SystemTime::now(),
            }))
        };
        let cache = Cache::default();

        let unproven = arrangement(Some(Box::new(Transcript([0; 32]))));
        cache.offer(Token::generate(), &unproven, Usage::Working);
        assert_eq!(cache.entries.len(), 0);

        let proven = arrangement(None);
        for _ in 0..=CAPACITY {
            cache.offer(Token::generate(), &proven, Usage::Unused);
        }
        assert_eq!(cache.entries.len(), CAPACITY / 4 * 3 + 1);

        cache.sweep(Duration::ZERO);
        assert_eq!(cache.entries.len(), 0);
    }
}
