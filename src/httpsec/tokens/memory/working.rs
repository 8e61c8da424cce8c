//! Keeps the working tokens within their capacity.
//!
//! No task runs in the background. Each token that starts working sweeps a few expired ones away.
//! If the table is still too full, the peer that holds the most places loses a token, so that one
//! peer cannot push out the others.

use std::sync::MutexGuard;

use super::holdings::Holdings;
use super::table::{Table, Time};
use crate::httpsec::PeerId;
use crate::httpsec::tokens::Token;

/// How many tokens are looked at to find one to evict, and at most in one sweep. This bounds the
/// work that a request does under the lock.
const SAMPLE: usize = 8;
/// A sweep stops after this many tokens that are still alive. Looking at two for each new token is
/// enough to keep up with expiry.
const LIVE_PER_SWEEP: usize = 2;

/// The table with its holdings locked. While the table is open, a working token is added or removed
/// only under this lock, which keeps the rows and the holdings in step.
pub(super) struct WorkingTokens<'a> {
    table: &'a Table,
    holdings: MutexGuard<'a, Holdings>,
}

/// A change in the number of places that a token takes.
pub(super) struct Growth {
    pub(super) token: Token,
    /// The token's peer.
    pub(super) id: PeerId,
    /// This is 0 if the token was unused.
    pub(super) places_before: usize,
    pub(super) places_after: usize,
}

/// A live token that might be evicted. It has been taken from its holder's queue, and must be
/// either removed or put back.
struct Candidate {
    token: Token,
    id: PeerId,
    expires: Time,
}

impl<'a> WorkingTokens<'a> {
    pub(super) fn new(table: &'a Table, holdings: MutexGuard<'a, Holdings>) -> Self {
        Self { table, holdings }
    }

    /// Ends a token, working or unused, and frees its places.
    pub(super) fn remove(&mut self, token: Token) {
        if let Some((_, row)) = self.table.rows.remove(&token) {
            let state = &row.state;
            self.holdings.release(state.peer().id(), state.places());
        }
    }

    /// Ends every token of a peer. This walks the whole table, since its unused tokens are in no
    /// holder's queue.
    pub(super) fn remove_peer(&mut self, id: &PeerId) {
        self.table.rows.retain(|_, row| row.state.peer().id() != id);
        self.holdings.release_all(id);
    }

    /// Accounts for a token that has just been used, and evicts other tokens to make room for it.
    pub(super) fn note_growth(&mut self, growth: Growth, now: Time) {
        if growth.places_before == growth.places_after {
            return;
        }
        // Charging comes first, since a holder that drops to no places is forgotten with its queue.
        self.holdings.charge(&growth.id, growth.places_after);
        self.holdings.release(&growth.id, growth.places_before);

        if growth.places_before == 0 {
            self.sweep(&growth.id, now);
            // Sweeping a second holder frees the tokens of peers that never come back.
            if let Some(other) = self.holdings.next_to_sweep()
                && other != growth.id
            {
                self.sweep(&other, now);
            }
            self.holdings.push(&growth.id, growth.token);
        }

        while self.is_over_capacity() {
            let has_progressed = self.evict_for(&growth, now);
            if !has_progressed {
                break;
            }
        }
    }

    fn is_over_capacity(&self) -> bool {
        self.holdings.places() > self.table.limits.capacity
    }

    /// Drops the ended tokens at the front of a holder's queue, and moves live ones to the back.
    fn sweep(&mut self, id: &PeerId, now: Time) {
        let mut live = 0;
        for _ in 0..SAMPLE {
            let Some(token) = self.holdings.pop(id) else {
                return;
            };
            if self.expiry_or_remove(token, now).is_some() {
                self.holdings.push(id, token);
                live += 1;
            }
            if live == LIVE_PER_SWEEP {
                return;
            }
        }
    }

    /// Samples the tokens of the largest holders, and ends the one that is nearest to expiry. The
    /// token that grew is never the one.
    ///
    /// Returns whether the sample had any other token. If it had none, nothing more can be freed.
    fn evict_for(&mut self, growth: &Growth, now: Time) -> bool {
        let mut has_progressed = false;
        let mut candidates = Vec::with_capacity(SAMPLE);
        for _ in 0..SAMPLE {
            let Some(id) = self.next_holder_to_evict_from(growth) else {
                break;
            };
            let Some(token) = self.holdings.pop(&id) else {
                break;
            };
            has_progressed |= token != growth.token;
            if let Some(expires) = self.expiry_or_remove(token, now) {
                candidates.push(Candidate { token, id, expires });
            }
        }

        // Removing the expired tokens of the sample may have made room already.
        let mut evicted = None;
        if self.is_over_capacity() {
            evicted = candidates
                .iter()
                .filter(|candidate| candidate.token != growth.token)
                .min_by_key(|candidate| candidate.expires)
                .map(|candidate| candidate.token);
        }

        for Candidate { token, id, .. } in candidates {
            if Some(token) == evicted {
                self.remove(token);
            } else {
                self.holdings.push(&id, token);
            }
        }
        has_progressed
    }

    /// The largest holder, passing over a peer whose only token is the one that grew.
    fn next_holder_to_evict_from(&mut self, growth: &Growth) -> Option<PeerId> {
        let has_no_other_token = self.holdings.places_of(&growth.id) <= growth.places_after;
        let spared = has_no_other_token.then_some(&growth.id);
        self.holdings.next_largest(spared)
    }

    /// Returns when a working token will expire. One that has expired is removed, and gives `None`
    /// like a token that is unused or gone.
    fn expiry_or_remove(&mut self, token: Token, now: Time) -> Option<Time> {
        let row = self.table.rows.get(&token)?;
        if row.state.is_unused() {
            return None;
        }
        let expires = row.expires;
        // Removing the row needs its lock.
        drop(row);

        if now < expires {
            return Some(expires);
        }
        self.remove(token);
        None
    }
}
