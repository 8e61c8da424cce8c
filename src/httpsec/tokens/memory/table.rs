//! The rows of the memory store, and the quota of unused tokens.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dashmap::DashMap;
use foldhash::quality::RandomState;
use tokio::time::Instant;

use super::holdings::Holdings;
use super::working::{Growth, WorkingTokens};
use crate::httpsec::Peer;
use crate::httpsec::protocol::sealed::{self, LastCounts};
use crate::httpsec::protocol::standard;
use crate::httpsec::tokens::limits::PLACE_SIZE;
use crate::httpsec::tokens::{Arrangement, ProtocolEntry, Token, TokenEntry, TokenLimits};
use crate::support::task::lock;

/// The bytes that a token is reckoned to take, beside its peer and its lanes.
const ENTRY_SIZE: usize = 512;

/// The last count of an HTTPsec/1.0 token that has had no request.
const NO_COUNT: [u8; 16] = [0; 16];

/// The state that the clones of a memory store share.
///
/// Code that needs `unused` or `holdings` must lock it before any row, or two threads could
/// deadlock.
pub(super) struct Table {
    pub(super) limits: TokenLimits,
    /// A row that has expired stays here until it is swept, so every reader checks `expires`.
    pub(super) rows: DashMap<Token, Row, RandomState>,
    /// Set when the tokens are saved. No count may advance after that, or the file would lack it.
    pub(super) is_closed: AtomicBool,
    /// The origin of each [`Time`].
    epoch: Instant,
    /// The latest tokens, oldest first. Every unused token is here, and one that has been used
    /// since stays until it reaches the front.
    unused: Mutex<VecDeque<Token>>,
    /// The room that each peer's working tokens take. Code that adds or removes a working token, or
    /// changes its size, holds this lock.
    holdings: Mutex<Holdings>,
}

/// What the table holds for one token.
///
/// Keep this small. The map has room for about two rows for each token, so every byte counts twice.
pub(super) struct Row {
    pub(super) state: TokenState,
    /// When the token ends, unless a valid request comes first.
    pub(super) expires: Time,
    /// When the token reaches its maximum age. `expires` never passes this.
    pub(super) deadline: Time,
}

/// A token's entry, and the counts that have been spent under it.
///
/// The entry is behind an `Arc`, so that neither the map's growth nor a request makes a copy of the
/// secret keys.
pub(super) enum TokenState {
    Standard {
        entry: Arc<TokenEntry<standard::Keys>>,
        /// A big-endian `u128`. It is kept as bytes since that type's alignment would pad the row.
        last_count: [u8; 16],
    },
    Sealed {
        entry: Arc<TokenEntry<sealed::Keys>>,
        last_counts: LastCounts,
    },
}

/// Nanoseconds since the table was made. This takes half the room of an `Instant`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Time(u64);

impl Table {
    pub(super) fn new(limits: TokenLimits) -> Self {
        Self {
            limits,
            rows: DashMap::default(),
            is_closed: AtomicBool::new(false),
            epoch: Instant::now(),
            unused: Mutex::default(),
            holdings: Mutex::default(),
        }
    }

    pub(super) fn time(&self, now: Instant) -> Time {
        Time(0).after(now.duration_since(self.epoch))
    }

    /// Adds a token, in place of any with the same name, and counts it against its quota. A new
    /// token is unused, but one that is restored from a file may be working already.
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
            let growth = Growth {
                token,
                id,
                places_before: 0,
                places_after: places,
            };
            working.note_growth(growth, now);
        }
    }

    /// Locks the accounts of the working tokens. The caller must not hold the lock of a row.
    pub(super) fn lock_working(&self) -> WorkingTokens<'_> {
        WorkingTokens::new(self, lock(&self.holdings))
    }

    /// Queues an unused token. First it clears the front of the queue of tokens that were used or
    /// have ended, and ends the oldest unused one if the queue is full.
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
            // A token that is working by now only leaves the queue.
            self.rows.remove_if(&oldest, |_, row| row.state.is_unused());
            unused.pop_front();
        }
        unused.push_back(token);
    }
}

impl TokenState {
    /// The state of an unused token.
    pub(super) fn new(Arrangement(entry): Arrangement) -> Self {
        match entry {
            ProtocolEntry::Standard(entry) => Self::Standard {
                entry: Arc::new(entry),
                last_count: NO_COUNT,
            },
            ProtocolEntry::Sealed(entry) => Self::Sealed {
                entry: Arc::new(entry),
                last_counts: LastCounts::default(),
            },
        }
    }

    /// A copy of the entry, with its keys.
    pub(super) fn arrangement(&self) -> Arrangement {
        Arrangement(match self {
            Self::Standard { entry, .. } => ProtocolEntry::Standard(TokenEntry::clone(entry)),
            Self::Sealed { entry, .. } => ProtocolEntry::Sealed(TokenEntry::clone(entry)),
        })
    }

    pub(super) fn peer(&self) -> &Peer {
        match self {
            Self::Standard { entry, .. } => &entry.peer,
            Self::Sealed { entry, .. } => &entry.peer,
        }
    }

    /// Whether no count has been spent yet.
    pub(super) fn is_unused(&self) -> bool {
        match self {
            Self::Standard { last_count, .. } => *last_count == NO_COUNT,
            Self::Sealed { last_counts, .. } => last_counts.as_slice().is_empty(),
        }
    }

    /// How many places the token takes among the working tokens. An unused token takes none.
    ///
    /// Certificates that several tokens share count for each of them.
    pub(super) fn places(&self) -> usize {
        if self.is_unused() {
            return 0;
        }
        let lanes_size = match self {
            Self::Standard { .. } => 0,
            // The lanes' vector grows by doubling.
            Self::Sealed { last_counts, .. } => {
                size_of_val(last_counts.as_slice()).next_power_of_two()
            }
        };
        (ENTRY_SIZE + self.peer().variable_size() + lanes_size).div_ceil(PLACE_SIZE)
    }
}

impl Time {
    pub(super) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub(super) fn after(self, duration: Duration) -> Self {
        let nanoseconds = duration.as_nanos().try_into().unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanoseconds))
    }
}
