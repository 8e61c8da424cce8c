//! The entries of the memory store, and their quotas.

use std::collections::VecDeque;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dashmap::DashMap;
use tokio::time::Instant;

use super::holdings::Holdings;
use super::working::{Growth, WorkingTokens};
use crate::httpsec::Peer;
use crate::httpsec::protocol::sealed::{self, LastCounts};
use crate::httpsec::protocol::standard;
use crate::httpsec::tokens::limits::PLACE_SIZE;
use crate::httpsec::tokens::{Arrangement, Terms, Token, TokenEntry, TokenLimits};
use crate::support::task::lock;

/// What a token is reckoned to take beside its peer and its lanes.
const ENTRY_SIZE: usize = 512;

pub(super) struct Table {
    pub(super) limits: TokenLimits,
    pub(super) rows: DashMap<Token, Row, BuildHasherDefault<TokenHasher>>,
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
pub(super) struct Row {
    pub(super) state: TokenState,
    pub(super) expires: Time,
    pub(super) deadline: Time,
}

/// The keys are apart from the table, so that neither its growth nor a request makes copies of
/// them.
pub(super) enum TokenState {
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

impl TokenState {
    pub(super) fn new(Arrangement(terms): Arrangement) -> Self {
        match terms {
            Terms::Standard(entry) => Self::Standard(Arc::new(entry), [0; 16]),
            Terms::Sealed(entry) => Self::Sealed(Arc::new(entry), LastCounts::default()),
        }
    }

    pub(super) fn arrangement(&self) -> Arrangement {
        Arrangement(match self {
            Self::Standard(entry, _) => Terms::Standard(TokenEntry::clone(entry)),
            Self::Sealed(entry, _) => Terms::Sealed(TokenEntry::clone(entry)),
        })
    }

    pub(super) fn peer(&self) -> &Peer {
        match self {
            Self::Standard(entry, _) => &entry.peer,
            Self::Sealed(entry, _) => &entry.peer,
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
        (ENTRY_SIZE + self.peer().variable_size() + lanes_size).div_ceil(PLACE_SIZE)
    }
}

impl Table {
    pub(super) fn new(limits: TokenLimits) -> Self {
        let (rows, is_closed, unused, working) = Default::default();
        Self {
            limits,
            rows,
            is_closed,
            epoch: Instant::now(),
            unused,
            working,
        }
    }

    pub(super) fn time(&self, now: Instant) -> Time {
        Time(0).after(now.duration_since(self.epoch))
    }

    pub(super) fn add(&self, token: Token, row: Row, now: Time) {
        let id = row.state.peer().id().clone();
        let places = row.state.places();
        let mut working = self.lock_working();
        working.remove(token);
        self.rows.insert(token, row);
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
    pub(super) fn lock_working(&self) -> WorkingTokens<'_> {
        WorkingTokens::new(self, lock(&self.working))
    }

    fn admit_unused(&self, token: Token, now: Time) {
        let mut unused = lock(&self.unused);
        while let Some(&oldest) = unused.front() {
            let is_waiting = self
                .rows
                .get(&oldest)
                .is_some_and(|row| row.state.is_unused() && now < row.expires);
            if is_waiting && unused.len() < self.limits.unused_capacity {
                break;
            }
            self.rows.remove_if(&oldest, |_, row| row.state.is_unused());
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
