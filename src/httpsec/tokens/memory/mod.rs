use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tokio::time::Instant;

use super::{Advance, Arrangement, Count, LaneCount, Record, Terms, Token, TokenLimits, TokenStore};
use crate::BoxError;
use crate::httpsec::protocol::{sealed, standard};
use crate::httpsec::{Error, ErrorKind, PeerId};
use crate::support::task::lock;

mod file;
mod saving;
mod table;

use table::{Entry, Slot, Table};

/// Tokens in this process's memory. Clones share them.
///
/// It runs no task: an expired token stops working at once, and its memory is freed as new tokens come.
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
    ) -> Result<Option<Arc<Record<standard::Keys>>>, Error> {
        self.read(
            token,
            now,
            |slot| if let Slot::Standard(record, _) = slot { Some(record.clone()) } else { None },
        )
    }

    pub(super) fn sealed_at(
        &self,
        token: Token,
        now: Instant,
    ) -> Result<Option<Arc<Record<sealed::Keys>>>, Error> {
        self.read(
            token,
            now,
            |slot| if let Slot::Sealed(record, _) = slot { Some(record.clone()) } else { None },
        )
    }

    pub(super) fn advance_at(&self, token: Token, count: Count, now: Instant) -> Result<Advance, Error> {
        self.advance_with(token, now, |slot| {
            let Slot::Standard(_, last) = slot else { return Advance::Unknown };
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
        self.advance_with(token, now, |slot| {
            let Slot::Sealed(record, last) = slot else { return Advance::Unknown };
            if !last.advance(count) {
                return Advance::Stale;
            }
            if let Some(Arrangement(Terms::Sealed(proven))) = proven.as_deref() {
                *record = Arc::new(proven.clone());
            }
            Advance::Advanced
        })
    }

    fn read<T>(
        &self,
        token: Token,
        now: Instant,
        read: impl FnOnce(&Slot) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        self.check_open()?;
        let now = self.0.time(now);
        Ok(self.0.entries.get(&token).filter(|entry| now < entry.expires).and_then(|entry| read(&entry.slot)))
    }

    fn advance_with(
        &self,
        token: Token,
        now: Instant,
        step: impl FnOnce(&mut Slot) -> Advance,
    ) -> Result<Advance, Error> {
        let now = self.0.time(now);
        let entry = self.0.entries.get_mut(&token).filter(|entry| now < entry.expires);
        // Under the entry's lock, so that whoever closes the table and then reads it has seen every advance.
        self.check_open()?;
        let Some(mut entry) = entry else { return Ok(Advance::Unknown) };
        let was_unused = entry.slot.is_unused();
        let advance = step(&mut entry.slot);
        if advance == Advance::Advanced {
            entry.expires = entry.deadline.min(now.after(self.0.limits.idle_timeout));
            drop(entry);
            if was_unused {
                self.0.admit_working(token, now);
            }
        }
        Ok(advance)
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
        self.0.add(token, Entry { slot: Slot::new(arrangement), expires, deadline }, now);
        Ok(())
    }

    async fn get(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        Ok(self.read(token, Instant::now(), |slot| Some(slot.arrangement()))?)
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
        Ok(Some(self.0.entries.iter().filter(|entry| now < entry.expires && !entry.slot.is_unused()).count()))
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        self.0.entries.remove(&token);
        Ok(())
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.0.entries.retain(|_, entry| entry.slot.peer().id() != peer);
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
