//! The entries of the memory store, and their quotas.

use std::collections::VecDeque;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dashmap::DashMap;
use tokio::time::Instant;

use super::holdings::Holdings;
use super::working::{Growth, Working};
use crate::httpsec::Peer;
use crate::httpsec::protocol::sealed::{self, LastCounts};
use crate::httpsec::protocol::standard;
use crate::httpsec::tokens::limits::PLACE_SIZE;
use crate::httpsec::tokens::{Arrangement, Terms, Token, TokenEntry, TokenLimits};
use crate::support::task::lock;

/// What a token is reckoned to take beside its peer and its lanes.
const RECORD_SIZE: usize = 512;

pub(super) struct Table {
    pub(super) limits: TokenLimits,
    pub(super) entries: DashMap<Token, Entry, BuildHasherDefault<TokenHasher>>,
    pub(super) is_closed: AtomicBool,
    epoch: Instant,
    /// The latest tokens, oldest first. Every unused token is here. A queue is locked before an
    /// entry, never after.
    unused: Mutex<VecDeque<Token>>,
    /// The accounts of the working tokens. Whoever adds or removes one, or changes its size, holds
    /// this lock.
    working: Mutex<Holdings>,
}

/// The table has room for about two entries for each token, so every byte of one counts twice.
pub(super) struct Entry {
    pub(super) slot: Slot,
    pub(super) expires: Time,
    pub(super) deadline: Time,
}

/// The keys are apart from the table, so that neither its growth nor a request makes copies of
/// them.
pub(super) enum Slot {
    /// The last count is 0 while the token is unused. As bytes, it asks for no padding.
    Standard(Arc<TokenEntry<standard::Keys>>, [u8; 16]),
    Sealed(Arc<TokenEntry<sealed::Keys>>, LastCounts),
}

/// Nanoseconds since the table was made, in half the room of an `Instant`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Time(u64);

impl Time {
    pub(super) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub(super) fn after(self, duration: Duration) -> Self {
        Self(
            self.0
                .saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)),
        )
    }
}

impl Slot {
    pub(super) fn new(Arrangement(terms): Arrangement) -> Self {
        match terms {
            Terms::Standard(record) => Self::Standard(Arc::new(record), [0; 16]),
            Terms::Sealed(record) => Self::Sealed(Arc::new(record), LastCounts::default()),
        }
    }

    pub(super) fn arrangement(&self) -> Arrangement {
        Arrangement(match self {
            Self::Standard(record, _) => Terms::Standard(TokenEntry::clone(record)),
            Self::Sealed(record, _) => Terms::Sealed(TokenEntry::clone(record)),
        })
    }

    pub(super) fn peer(&self) -> &Peer {
        match self {
            Self::Standard(record, _) => &record.peer,
            Self::Sealed(record, _) => &record.peer,
        }
    }

    pub(super) fn is_unused(&self) -> bool {
        match self {
            Self::Standard(_, last) => *last == [0; 16],
            Self::Sealed(_, last) => last.as_slice().is_empty(),
        }
    }

    /// How many places it takes among the working tokens. Certificates that tokens share count for
    /// each.
    pub(super) fn places(&self) -> usize {
        let lanes_size = match self {
            _ if self.is_unused() => return 0,
            Self::Standard(..) => 0,
            Self::Sealed(_, last) => size_of_val(last.as_slice()).next_power_of_two(),
        };
        (RECORD_SIZE + self.peer().variable_size() + lanes_size).div_ceil(PLACE_SIZE)
    }
}

impl Table {
    pub(super) fn new(limits: TokenLimits) -> Self {
        let (entries, is_closed, unused, working) = Default::default();
        Self {
            limits,
            entries,
            is_closed,
            epoch: Instant::now(),
            unused,
            working,
        }
    }

    pub(super) fn time(&self, now: Instant) -> Time {
        Time(0).after(now.duration_since(self.epoch))
    }

    pub(super) fn add(&self, token: Token, entry: Entry, now: Time) {
        let id = entry.slot.peer().id().clone();
        let places = entry.slot.places();
        let mut working = self.working();
        working.remove(token);
        self.entries.insert(token, entry);
        if places == 0 {
            drop(working);
            self.admit_unused(token, now);
        } else {
            working.note_growth(
                Growth {
                    token,
                    id,
                    before: 0,
                    after: places,
                },
                now,
            );
        }
    }

    /// Lock this before any entry.
    pub(super) fn working(&self) -> Working<'_> {
        Working::new(self, lock(&self.working))
    }

    fn admit_unused(&self, token: Token, now: Time) {
        let mut unused = lock(&self.unused);
        while let Some(&oldest) = unused.front() {
            let is_waiting = self
                .entries
                .get(&oldest)
                .is_some_and(|entry| entry.slot.is_unused() && now < entry.expires);
            if is_waiting && unused.len() < self.limits.unused_capacity {
                break;
            }
            self.entries
                .remove_if(&oldest, |_, entry| entry.slot.is_unused());
            unused.pop_front();
        }
        unused.push_back(token);
    }
}

/// Stored tokens are random and of our own making, so their bits are a hash that nobody can aim.
#[derive(Default)]
pub(super) struct TokenHasher(u64);

impl Hasher for TokenHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes
            .first_chunk()
            .map_or(0, |bits| u64::from_ne_bytes(*bits));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
