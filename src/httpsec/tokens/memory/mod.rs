use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use dashmap::mapref::one::RefMut;
use tokio::time::Instant;

use super::{
    Advance, Arrangement, Count, LaneCount, Terms, Token, TokenEntry, TokenLimits, TokenStore,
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
/// It runs no task: an expired token stops working at once, and its memory is freed as new tokens
/// come.
#[derive(Clone)]
pub struct MemoryTokenStore(Arc<Table>);

impl MemoryTokenStore {
    /// An empty store.
    pub fn new(limits: TokenLimits) -> Self {
        Self(Arc::new(Table::new(limits)))
    }

    pub(super) fn standard_at(
        &self,
        token: Token,
        now: Instant,
    ) -> Result<Option<Arc<TokenEntry<standard::Keys>>>, Error> {
        self.read(token, now, |state| {
            if let TokenState::Standard(entry, _) = state {
                Some(entry.clone())
            } else {
                None
            }
        })
    }

    pub(super) fn sealed_at(
        &self,
        token: Token,
        now: Instant,
    ) -> Result<Option<Arc<TokenEntry<sealed::Keys>>>, Error> {
        self.read(token, now, |state| {
            if let TokenState::Sealed(entry, _) = state {
                Some(entry.clone())
            } else {
                None
            }
        })
    }

    pub(super) fn advance_at(
        &self,
        token: Token,
        count: Count,
        now: Instant,
    ) -> Result<Advance, Error> {
        self.advance_with(token, now, TokenState::is_unused, |state| {
            let TokenState::Standard(_, last) = state else {
                return Advance::Unknown;
            };
            if count.get() <= u128::from_be_bytes(*last) {
                return Advance::Stale;
            }
            *last = count.of_response().to_be_bytes();
            Advance::Advanced
        })
    }

    pub(super) fn advance_lane_at(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Box<Arrangement>>,
        now: Instant,
    ) -> Result<Advance, Error> {
        let may_grow = |state: &TokenState| !matches!(state, TokenState::Sealed(_, last) if last.has_lane_of(count));
        self.advance_with(token, now, may_grow, |state| {
            let TokenState::Sealed(entry, last) = state else {
                return Advance::Unknown;
            };
            if !last.advance(count) {
                return Advance::Stale;
            }
            // It has the same peer, so the token stays the size that it was charged for.
            if let Some(Arrangement(Terms::Sealed(proven))) = proven.as_deref()
                && proven.peer.digest() == entry.peer.digest()
            {
                *entry = Arc::new(proven.clone());
            }
            Advance::Advanced
        })
    }

    fn read<T>(
        &self,
        token: Token,
        now: Instant,
        read: impl FnOnce(&TokenState) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        self.check_open()?;
        let now = self.0.time(now);
        Ok(self
            .0
            .rows
            .get(&token)
            .filter(|row| now < row.expires)
            .and_then(|row| read(&row.state)))
    }

    /// Most requests lock only their entry. One that `may_grow` its token also needs the table's
    /// accounts.
    fn advance_with(
        &self,
        token: Token,
        now: Instant,
        may_grow: impl FnOnce(&TokenState) -> bool,
        step: impl FnOnce(&mut TokenState) -> Advance,
    ) -> Result<Advance, Error> {
        let now = self.0.time(now);
        let Some(mut row) = self.lock_row(token, now)? else {
            return Ok(Advance::Unknown);
        };
        if !may_grow(&row.state) {
            return Ok(self.take_step(&mut row, now, step));
        }
        drop(row);

        let mut working = self.0.lock_working();
        let Some(mut row) = self.lock_row(token, now)? else {
            return Ok(Advance::Unknown);
        };
        let before = row.state.places();
        let advance = self.take_step(&mut row, now, step);
        let growth = Growth {
            token,
            id: row.state.peer().id().clone(),
            before,
            after: row.state.places(),
        };
        drop(row);
        working.note_growth(growth, now);
        Ok(advance)
    }

    fn lock_row(&self, token: Token, now: Time) -> Result<Option<RefMut<'_, Token, Row>>, Error> {
        let row = self.0.rows.get_mut(&token).filter(|row| now < row.expires);
        // Under the entry's lock, so that whoever closes the table and then reads it has seen every
        // advance.
        self.check_open()?;
        Ok(row)
    }

    fn take_step(
        &self,
        row: &mut Row,
        now: Time,
        step: impl FnOnce(&mut TokenState) -> Advance,
    ) -> Advance {
        let advance = step(&mut row.state);
        if advance == Advance::Advanced {
            row.expires = row.deadline.min(now.after(self.0.limits.idle_timeout));
        }
        advance
    }

    fn check_open(&self) -> Result<(), Error> {
        if self.0.is_closed.load(SeqCst) {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "the tokens have been saved, and their table is closed",
            ));
        }
        Ok(())
    }
}

impl TokenStore for MemoryTokenStore {
    async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        self.check_open()?;
        let (now, limits) = (self.0.time(Instant::now()), &self.0.limits);
        let deadline = now.after(limits.max_age);
        let expires = deadline.min(now.after(limits.unused_timeout));
        self.0.add(
            token,
            Row {
                state: TokenState::new(arrangement),
                expires,
                deadline,
            },
            now,
        );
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
        let now = self.0.time(Instant::now());
        Ok(Some(
            self.0
                .rows
                .iter()
                .filter(|row| now < row.expires && !row.state.is_unused())
                .count(),
        ))
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        self.0.lock_working().remove(token);
        Ok(())
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.0.lock_working().remove_peer(peer);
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
            .field("tokens", &self.0.rows.len())
            .field("limits", &self.0.limits)
            .finish()
    }
}
