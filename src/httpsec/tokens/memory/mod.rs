//! Tokens in this process's memory.
//!
//! This file has the look-up and the advance that each request makes. Behind them:
//!
//! - `table.rs` has a row for each token, and the quota of unused tokens.
//! - `working.rs` sweeps and evicts working tokens, going by the accounts in `holdings.rs`.
//! - `saving.rs` carries the tokens over a restart, in the file that `file.rs` handles.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use dashmap::mapref::one::RefMut;
use tokio::time::Instant;

use super::{
    Advance, Arrangement, Count, LaneCount, ProtocolEntry, Token, TokenEntry, TokenLimits,
    TokenStore,
};
use crate::BoxError;
use crate::httpsec::protocol::{sealed, standard};
use crate::httpsec::{Error, ErrorKind, PeerId};

mod file;
mod holdings;
mod saving;
mod table;
mod working;

use table::{Row, Table, Time, TokenState};
use working::Growth;

/// Tokens in this process's memory. Clones share them.
///
/// It runs no task. An expired token stops working at once, and its memory is freed as new tokens
/// come.
#[derive(Clone)]
pub struct MemoryTokenStore {
    table: Arc<Table>,
}

impl MemoryTokenStore {
    /// An empty store.
    pub fn new(limits: TokenLimits) -> Self {
        Self {
            table: Arc::new(Table::new(limits)),
        }
    }

    /// The entry of an HTTPsec/1.0 token that is alive at `now`.
    pub(super) fn standard_at(
        &self,
        token: Token,
        now: Instant,
    ) -> Result<Option<Arc<TokenEntry<standard::Keys>>>, Error> {
        self.read(token, now, |state| match state {
            TokenState::Standard { entry, .. } => Some(entry.clone()),
            TokenState::Sealed { .. } => None,
        })
    }

    /// The entry of a sealed token that is alive at `now`.
    pub(super) fn sealed_at(
        &self,
        token: Token,
        now: Instant,
    ) -> Result<Option<Arc<TokenEntry<sealed::Keys>>>, Error> {
        self.read(token, now, |state| match state {
            TokenState::Sealed { entry, .. } => Some(entry.clone()),
            TokenState::Standard { .. } => None,
        })
    }

    /// [`TokenStore::advance`], without a future and with the time given.
    pub(super) fn advance_at(
        &self,
        token: Token,
        count: Count,
        now: Instant,
    ) -> Result<Advance, Error> {
        // Only the first request changes the token's places, from none.
        let may_grow = TokenState::is_unused;

        self.advance_with(token, now, may_grow, |state| {
            let TokenState::Standard { last_count, .. } = state else {
                return Advance::Unknown;
            };
            if count.get() <= u128::from_be_bytes(*last_count) {
                return Advance::Stale;
            }
            *last_count = count.of_response().to_be_bytes();
            Advance::Advanced
        })
    }

    /// [`TokenStore::advance_lane`], without a future and with the time given.
    pub(super) fn advance_lane_at(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Box<Arrangement>>,
        now: Instant,
    ) -> Result<Advance, Error> {
        // The first request of each lane makes the token larger.
        let may_grow = |state: &TokenState| match state {
            TokenState::Sealed { last_counts, .. } => !last_counts.has_lane_of(count),
            TokenState::Standard { .. } => true,
        };

        self.advance_with(token, now, may_grow, |state| {
            let TokenState::Sealed { entry, last_counts } = state else {
                return Advance::Unknown;
            };
            if !last_counts.advance(count) {
                return Advance::Stale;
            }
            // The proven entry must have the same peer, so that the token keeps the holder and the
            // size that it was charged for.
            if let Some(Arrangement(ProtocolEntry::Sealed(proven))) = proven.as_deref()
                && proven.peer.digest() == entry.peer.digest()
            {
                *entry = Arc::new(proven.clone());
            }
            Advance::Advanced
        })
    }

    /// Calls `read` on a token's state, unless the token has ended.
    fn read<T>(
        &self,
        token: Token,
        now: Instant,
        read: impl FnOnce(&TokenState) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        self.check_open()?;
        let now = self.table.time(now);
        match self.table.rows.get(&token) {
            Some(row) if now < row.expires => Ok(read(&row.state)),
            _ => Ok(None),
        }
    }

    /// Runs `step` on a token's state, under the lock of its row.
    ///
    /// Most requests need no other lock. If `may_grow` says that the step might change the token's
    /// places, the accounts of the working tokens are locked and updated too.
    fn advance_with(
        &self,
        token: Token,
        now: Instant,
        may_grow: impl FnOnce(&TokenState) -> bool,
        step: impl FnOnce(&mut TokenState) -> Advance,
    ) -> Result<Advance, Error> {
        let now = self.table.time(now);
        let Some(mut row) = self.lock_row(token, now)? else {
            return Ok(Advance::Unknown);
        };
        if !may_grow(&row.state) {
            return Ok(self.take_step(&mut row, now, step));
        }

        // The accounts must be locked before a row, so the row is released and looked up again.
        drop(row);
        let mut working = self.table.lock_working();
        let Some(mut row) = self.lock_row(token, now)? else {
            return Ok(Advance::Unknown);
        };

        let places_before = row.state.places();
        let advance = self.take_step(&mut row, now, step);
        let growth = Growth {
            token,
            id: row.state.peer().id().clone(),
            places_before,
            places_after: row.state.places(),
        };

        // Making room locks other rows, which may share a lock with this one.
        drop(row);
        working.note_growth(growth, now);
        Ok(advance)
    }

    /// Locks the row of a token for writing, unless the token has ended.
    fn lock_row(&self, token: Token, now: Time) -> Result<Option<RefMut<'_, Token, Row>>, Error> {
        let row = self.table.rows.get_mut(&token);
        let row = row.filter(|row| now < row.expires);
        // This is checked under the row's lock. `save` closes the table before it reads the rows,
        // so it sees every advance that passes here.
        self.check_open()?;
        Ok(row)
    }

    /// Runs `step`, and restarts the token's idle time if the count was new.
    fn take_step(
        &self,
        row: &mut Row,
        now: Time,
        step: impl FnOnce(&mut TokenState) -> Advance,
    ) -> Advance {
        let advance = step(&mut row.state);
        if advance == Advance::Advanced {
            row.expires = row.deadline.min(now.after(self.table.limits.idle_timeout));
        }
        advance
    }

    fn check_open(&self) -> Result<(), Error> {
        if self.table.is_closed.load(SeqCst) {
            let message = "the tokens have been saved, and their table is closed";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        Ok(())
    }
}

impl TokenStore for MemoryTokenStore {
    async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        self.check_open()?;
        let now = self.table.time(Instant::now());
        let limits = &self.table.limits;

        let deadline = now.after(limits.max_age);
        let row = Row {
            state: TokenState::new(arrangement),
            expires: deadline.min(now.after(limits.unused_timeout)),
            deadline,
        };
        self.table.add(token, row, now);
        Ok(())
    }

    async fn get(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        Ok(self.read(token, Instant::now(), |state| Some(state.arrangement()))?)
    }

    async fn advance(&self, token: Token, count: Count) -> Result<Advance, BoxError> {
        Ok(self.advance_at(token, count, Instant::now())?)
    }

    async fn advance_lane(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Arrangement>,
    ) -> Result<Advance, BoxError> {
        Ok(self.advance_lane_at(token, count, proven.map(Box::new), Instant::now())?)
    }

    async fn count_working(&self) -> Result<Option<usize>, BoxError> {
        let now = self.table.time(Instant::now());
        let rows = self.table.rows.iter();
        let working = rows.filter(|row| now < row.expires && !row.state.is_unused());
        Ok(Some(working.count()))
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        self.table.lock_working().remove(token);
        Ok(())
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.table.lock_working().remove_peer(peer);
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
            .field("tokens", &self.table.rows.len())
            .field("limits", &self.table.limits)
            .finish()
    }
}
