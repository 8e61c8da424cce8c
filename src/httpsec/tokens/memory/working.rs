//! Keeps the working tokens within their capacity, at the cost of whoever holds most.

use std::sync::MutexGuard;

use super::holdings::Holdings;
use super::table::{Table, Time};
use crate::httpsec::PeerId;
use crate::httpsec::tokens::Token;

/// How many tokens are looked at to find one to evict, and at most in one sweep.
const SAMPLE: usize = 8;
/// A sweep stops at this many tokens that are still alive. Two for each new one keep up with
/// expiry.
const LIVE_PER_SWEEP: usize = 2;

/// The right to change which tokens are working, and their sizes.
pub(super) struct WorkingTokens<'a> {
    table: &'a Table,
    holdings: MutexGuard<'a, Holdings>,
}

/// The places of a token, before and after a change. An unused token has none.
pub(super) struct Growth {
    pub(super) token: Token,
    pub(super) id: PeerId,
    pub(super) before: usize,
    pub(super) after: usize,
}

/// A token that has been taken from its holder's queue.
struct Candidate {
    token: Token,
    id: PeerId,
    expires: Time,
}

impl<'a> WorkingTokens<'a> {
    pub(super) fn new(table: &'a Table, holdings: MutexGuard<'a, Holdings>) -> Self {
        Self { table, holdings }
    }

    pub(super) fn remove(&mut self, token: Token) {
        if let Some((_, row)) = self.table.rows.remove(&token) {
            self.holdings
                .release(row.state.peer().id(), row.state.places());
        }
    }

    pub(super) fn remove_peer(&mut self, id: &PeerId) {
        self.table.rows.retain(|_, row| row.state.peer().id() != id);
        self.holdings.release(id, usize::MAX);
    }

    /// Accounts for a token that has just been used, and makes room for it. It is not evicted
    /// itself.
    pub(super) fn note_growth(&mut self, growth: Growth, now: Time) {
        if growth.before == growth.after {
            return;
        }
        self.holdings.charge(&growth.id, growth.after);
        self.holdings.release(&growth.id, growth.before);
        if growth.before == 0 {
            self.sweep(&growth.id, now);
            if let Some(other) = self
                .holdings
                .next_to_sweep()
                .filter(|other| *other != growth.id)
            {
                self.sweep(&other, now);
            }
            self.holdings.push(&growth.id, growth.token);
        }
        while self.is_over_capacity() && self.evict_for(&growth, now) {}
    }

    fn is_over_capacity(&self) -> bool {
        self.holdings.places() > self.table.limits.capacity
    }

    /// Drops the tokens at the front of a holder's queue that have ended.
    fn sweep(&mut self, id: &PeerId, now: Time) {
        let mut live = 0;
        for _ in 0..SAMPLE {
            let Some(token) = self.holdings.pop(id) else {
                return;
            };
            if self.expiry_if_alive(token, now).is_some() {
                self.holdings.push(id, token);
                live += 1;
            }
            if live == LIVE_PER_SWEEP {
                return;
            }
        }
    }

    /// Ends a long-idle token of whoever holds most. It returns whether there was any token to look
    /// at.
    fn evict_for(&mut self, growth: &Growth, now: Time) -> bool {
        let mut has_progressed = false;
        let mut candidates = Vec::with_capacity(SAMPLE);
        for _ in 0..SAMPLE {
            let has_no_other = self.holdings.places_of(&growth.id) <= growth.after;
            let Some(id) = self
                .holdings
                .next_largest(has_no_other.then_some(&growth.id))
            else {
                break;
            };
            let Some(token) = self.holdings.pop(&id) else {
                break;
            };
            has_progressed |= token != growth.token;
            if let Some(expires) = self.expiry_if_alive(token, now) {
                candidates.push(Candidate { token, id, expires });
            }
        }
        let others = candidates
            .iter()
            .filter(|candidate| candidate.token != growth.token);
        let idlest = others
            .min_by_key(|candidate| candidate.expires)
            .map(|candidate| candidate.token);
        // Dropping the expired may have made room already.
        let evicted = idlest.filter(|_| self.is_over_capacity());
        for Candidate { token, id, .. } in candidates {
            if Some(token) == evicted {
                self.remove(token);
            } else {
                self.holdings.push(&id, token);
            }
        }
        has_progressed
    }

    /// When a working token expires. One that has expired is removed.
    fn expiry_if_alive(&mut self, token: Token, now: Time) -> Option<Time> {
        let row = self
            .table
            .rows
            .get(&token)
            .filter(|row| !row.state.is_unused())?;
        let expires = row.expires;
        drop(row);
        if now < expires {
            return Some(expires);
        }
        self.remove(token);
        None
    }
}
