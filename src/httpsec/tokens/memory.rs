use std::collections::VecDeque;
use std::fmt;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, Mutex};

use dashmap::DashMap;
use tokio::time::Instant;

use super::{Advance, Arrangement, Count, Token, TokenLimits, TokenStore};
use crate::BoxError;
use crate::httpsec::PeerId;
use crate::support::task::lock;

/// How many working tokens are looked at for each new one, to drop the expired and to find one to evict.
const SAMPLE: usize = 8;

/// Tokens in this process's memory. Clones share them.
///
/// It runs no task: an expired token stops working at once, and its memory is freed as new tokens come.
#[derive(Clone)]
pub struct MemoryTokenStore(Arc<Table>);

struct Table {
    limits: TokenLimits,
    entries: DashMap<Token, Entry, BuildHasherDefault<TokenHasher>>,
    /// The latest tokens, oldest first. Every unused token is here. A queue is locked before an entry, never after.
    unused: Mutex<VecDeque<Token>>,
    /// Every working token, in the order in which they will next be looked at.
    working: Mutex<VecDeque<Token>>,
}

struct Entry {
    /// Apart from the table, so that neither its growth nor a request makes copies of keys.
    arrangement: Arc<Arrangement>,
    /// 0 while the token is unused.
    last_count: u128,
    expires: Instant,
    deadline: Instant,
}

impl MemoryTokenStore {
    /// An empty store.
    pub fn new(limits: TokenLimits) -> Self {
        Self(Arc::new(Table {
            limits,
            entries: DashMap::default(),
            unused: Mutex::default(),
            working: Mutex::default(),
        }))
    }

    pub(super) fn get_at(&self, token: Token, now: Instant) -> Option<Arc<Arrangement>> {
        self.0.entries.get(&token).filter(|entry| now < entry.expires).map(|entry| entry.arrangement.clone())
    }

    pub(super) fn advance_at(&self, token: Token, count: Count, now: Instant) -> Advance {
        let Some(mut entry) = self.0.entries.get_mut(&token).filter(|entry| now < entry.expires) else {
            return Advance::Unknown;
        };
        if count.get() <= entry.last_count {
            return Advance::Stale;
        }
        let was_unused = std::mem::replace(&mut entry.last_count, count.of_response()) == 0;
        entry.expires = entry.deadline.min(now + self.0.limits.idle_timeout);
        drop(entry);
        if was_unused {
            self.0.admit_working(token, now);
        }
        Advance::Advanced
    }
}

impl Table {
    fn admit_unused(&self, token: Token, now: Instant) {
        let mut unused = lock(&self.unused);
        while let Some(&oldest) = unused.front() {
            let is_waiting =
                self.entries.get(&oldest).is_some_and(|entry| entry.last_count == 0 && now < entry.expires);
            if is_waiting && unused.len() < self.limits.unused_capacity {
                break;
            }
            self.entries.remove_if(&oldest, |_, entry| entry.last_count == 0);
            unused.pop_front();
        }
        unused.push_back(token);
    }

    fn admit_working(&self, token: Token, now: Instant) {
        let mut working = lock(&self.working);
        let is_full = working.len() >= self.limits.capacity;
        // With room to spare, looking at two for each new one is enough to keep up with expiry.
        let len = working.len().min(if is_full { SAMPLE } else { 2 });
        let mut live = Vec::with_capacity(len);
        for token in working.drain(..len) {
            self.entries.remove_if(&token, |_, entry| entry.expires <= now);
            live.extend(self.entries.get(&token).map(|entry| (entry.expires, token)));
        }
        live.sort_unstable_by_key(|(expires, _)| *expires);
        let evicted = usize::from(is_full && live.len() == len);
        live.drain(..evicted).for_each(|(_, token)| drop(self.entries.remove(&token)));
        working.extend(live.into_iter().map(|(_, token)| token).chain([token]));
    }
}

impl TokenStore for MemoryTokenStore {
    async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        let (now, limits) = (Instant::now(), &self.0.limits);
        let deadline = now + limits.max_age;
        let expires = deadline.min(now + limits.unused_timeout);
        self.0
            .entries
            .insert(token, Entry { arrangement: Arc::new(arrangement), last_count: 0, expires, deadline });
        self.0.admit_unused(token, now);
        Ok(())
    }

    async fn get(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        Ok(self.get_at(token, Instant::now()).map(Arc::unwrap_or_clone))
    }

    async fn advance(&self, token: Token, count: Count) -> Result<Advance, BoxError> {
        Ok(self.advance_at(token, count, Instant::now()))
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        self.0.entries.remove(&token);
        Ok(())
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.0.entries.retain(|_, entry| entry.arrangement.peer.id() != peer);
        lock(&self.0.working).retain(|token| self.0.entries.contains_key(token));
        Ok(())
    }
}

impl Default for MemoryTokenStore {
    fn default() -> Self {
        Self::new(TokenLimits::new())
    }
}

impl fmt::Debug for MemoryTokenStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryTokenStore")
            .field("tokens", &self.0.entries.len())
            .field("limits", &self.0.limits)
            .finish()
    }
}

/// Stored tokens are random and of our own making, so their bits are a hash that nobody can aim.
#[derive(Default)]
struct TokenHasher(u64);

impl Hasher for TokenHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.first_chunk().map_or(0, |bits| u64::from_ne_bytes(*bits));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
