//! Which peer holds which working tokens, and how much room they take.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;

use crate::httpsec::PeerId;
use crate::httpsec::tokens::Token;

/// The table's accounts. Room is counted in places, of which an ordinary token takes one.
#[derive(Default)]
pub(super) struct Holdings {
    holders: BTreeMap<PeerId, Holder>,
    ranking: BTreeSet<Rank>,
    places: usize,
    /// Counts every change of a rank, and so tells which of two equal holders was left alone for
    /// longer.
    turns: u64,
    last_swept: Option<PeerId>,
}

#[derive(Default)]
struct Holder {
    /// Its tokens, in the order in which they will next be looked at. One that has ended stays
    /// until its turn.
    queue: VecDeque<Token>,
    places: usize,
    turn: u64,
}

/// The holder of the most places is first.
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

    /// Puts a token, which has been charged, at the back of its holder's queue.
    pub(super) fn push(&mut self, id: &PeerId, token: Token) {
        if let Some(holder) = self.holders.get_mut(id) {
            holder.queue.push_back(token);
        }
    }

    pub(super) fn pop(&mut self, id: &PeerId) -> Option<Token> {
        let queue = &mut self.holders.get_mut(id)?.queue;
        if queue.len() < queue.capacity() / 4 {
            queue.shrink_to(queue.len() * 2);
        }
        queue.pop_front()
    }

    /// The holder of the most places, passing over `spared`. Holders of equally many come in turn.
    pub(super) fn next_largest(&mut self, spared: Option<&PeerId>) -> Option<PeerId> {
        let id = self
            .ranking
            .iter()
            .map(|rank| &rank.id)
            .find(|id| Some(*id) != spared)?
            .clone();
        self.set_places(&id, self.places_of(&id));
        Some(id)
    }

    /// Each holder in turn.
    pub(super) fn next_to_sweep(&mut self) -> Option<PeerId> {
        let after = self
            .last_swept
            .as_ref()
            .map_or(Bound::Unbounded, Bound::Excluded);
        let next = self
            .holders
            .range::<PeerId, _>((after, Bound::Unbounded))
            .next();
        self.last_swept = next
            .or(self.holders.first_key_value())
            .map(|(id, _)| id.clone());
        self.last_swept.clone()
    }

    /// Moves the holder behind all that hold as much. One that holds nothing is forgotten.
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
