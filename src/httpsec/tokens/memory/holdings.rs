//! Which peer holds which working tokens, and how much room they take.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;

use crate::httpsec::PeerId;
use crate::httpsec::tokens::Token;

/// The accounts of the working tokens, from which the table chooses what to sweep and evict.
///
/// Room is counted in places, of which an ordinary token takes one. A *holder* is a peer that has
/// at least one place.
#[derive(Default)]
pub(super) struct Holdings {
    holders: BTreeMap<PeerId, Holder>,
    /// One rank for each holder, in the order of eviction.
    ranking: BTreeSet<Rank>,
    /// The sum of all holders' places.
    places: usize,
    /// Counts every change of a rank. It serves as the clock for [`Holder::turn`].
    turns: u64,
    /// How far the round of sweeps through `holders` has come.
    last_swept: Option<PeerId>,
}

#[derive(Default)]
struct Holder {
    /// The peer's tokens, in the order in which sweeps and evictions will look at them. A token
    /// that has ended stays until it reaches the front.
    queue: VecDeque<Token>,
    places: usize,
    /// The value of `turns` when this holder was last ranked.
    turn: u64,
}

/// Orders holders by their places, with the most first. Among equals, the one that was left alone
/// for longest comes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    places: Reverse<usize>,
    turn: u64,
    id: PeerId,
}

impl Holdings {
    /// The places that all peers hold.
    pub(super) fn places(&self) -> usize {
        self.places
    }

    pub(super) fn places_of(&self, id: &PeerId) -> usize {
        self.holders.get(id).map_or(0, |holder| holder.places)
    }

    pub(super) fn charge(&mut self, id: &PeerId, places: usize) {
        self.set_places(id, self.places_of(id) + places);
    }

    pub(super) fn release(&mut self, id: &PeerId, places: usize) {
        self.set_places(id, self.places_of(id).saturating_sub(places));
    }

    pub(super) fn release_all(&mut self, id: &PeerId) {
        self.set_places(id, 0);
    }

    /// Puts a token at the back of its holder's queue. Its places must have been charged already.
    pub(super) fn push(&mut self, id: &PeerId, token: Token) {
        if let Some(holder) = self.holders.get_mut(id) {
            holder.queue.push_back(token);
        }
    }

    /// Takes the token at the front of a holder's queue. Its places stay charged.
    pub(super) fn pop(&mut self, id: &PeerId) -> Option<Token> {
        let queue = &mut self.holders.get_mut(id)?.queue;
        // A peer that once had many tokens must not keep the memory for them.
        if queue.len() < queue.capacity() / 4 {
            queue.shrink_to(queue.len() * 2);
        }
        queue.pop_front()
    }

    /// The holder of the most places, passing over `spared`. Holders of equally many come in turn.
    pub(super) fn next_largest(&mut self, spared: Option<&PeerId>) -> Option<PeerId> {
        let largest = self.ranking.iter().find(|rank| Some(&rank.id) != spared)?;
        let id = largest.id.clone();
        // Ranking the holder anew moves it behind its equals.
        self.set_places(&id, self.places_of(&id));
        Some(id)
    }

    /// Returns each holder in turn, and then starts again.
    pub(super) fn next_to_sweep(&mut self) -> Option<PeerId> {
        let start = match &self.last_swept {
            Some(last) => Bound::Excluded(last),
            None => Bound::Unbounded,
        };
        let mut remaining = self.holders.range::<PeerId, _>((start, Bound::Unbounded));
        let next = remaining.next().or(self.holders.first_key_value());

        self.last_swept = next.map(|(id, _)| id.clone());
        self.last_swept.clone()
    }

    /// Sets a holder's places, and ranks it behind all that hold as many. A holder with no places
    /// is forgotten, together with its queue.
    fn set_places(&mut self, id: &PeerId, places: usize) {
        let holder = self.holders.entry(id.clone()).or_default();
        self.ranking.remove(&holder.rank(id));

        self.places = self.places - holder.places + places;
        self.turns += 1;
        holder.places = places;
        holder.turn = self.turns;

        if places == 0 {
            self.holders.remove(id);
        } else {
            self.ranking.insert(holder.rank(id));
        }
    }
}

impl Holder {
    fn rank(&self, id: &PeerId) -> Rank {
        Rank {
            places: Reverse(self.places),
            turn: self.turn,
            id: id.clone(),
        }
    }
}
