//! Lanes, which stop replays while one token carries many calls at once.
//!
//! With a single count for a token, a request that overtook another would make the slower one look
//! like a replay. So a token has many lanes, and a call holds one until its response's head has
//! come. The responder accepts a request only if its count is above the last in the same lane.
//!
//! The requester keeps a token's [`FreeLanes`], and the responder its [`LastCounts`].

use std::fmt;

/// How many lanes a token has, and so how many of its calls can await a response at once.
pub(crate) const LANES: usize = 1024;
/// The width of a count. [`LaneCount`] keeps the count in its low bits, and the lane above them.
const COUNT_BITS: u32 = 53;
const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;

/// The place of a sealed request: one of its token's lanes, and its count in that lane.
///
/// A responder accepts a request only if its count is above the last that it accepted in the same
/// lane. That is what stops replays.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LaneCount(u64);

impl LaneCount {
    /// Returns `None` unless `lane` is below 1,024, and `count` is above 0 and below
    /// 2<sup>53</sup>. A double holds such a count exactly.
    pub fn new(lane: u16, count: u64) -> Option<Self> {
        if usize::from(lane) >= LANES || !(1..=MAX_COUNT).contains(&count) {
            return None;
        }
        Some(Self((u64::from(lane) << COUNT_BITS) | count))
    }

    /// The lane.
    pub fn lane(self) -> u16 {
        (self.0 >> COUNT_BITS) as u16
    }

    /// The count.
    pub fn count(self) -> u64 {
        self.0 & MAX_COUNT
    }
}

impl fmt::Debug for LaneCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LaneCount")
            .field("lane", &self.lane())
            .field("count", &self.count())
            .finish()
    }
}

/// The last count that a responder has accepted in each lane of one token.
///
/// Only lanes that have been used take room, and a token that uses one lane needs no allocation.
#[derive(Default)]
pub(crate) enum LastCounts {
    #[default]
    None,
    One(LaneCount),
    /// One entry for each lane, sorted by lane.
    #[expect(
        clippy::box_collection,
        reason = "most tokens use one lane, and every token has room for this"
    )]
    Many(Box<Vec<LaneCount>>),
}

impl LastCounts {
    /// Records `new` as the last count of its lane, if it is above the one before.
    ///
    /// Returns `false` and changes nothing if it is not: the request is a replay, or came too late.
    pub(crate) fn advance(&mut self, new: LaneCount) -> bool {
        let last = match self {
            Self::None => {
                *self = Self::One(new);
                return true;
            }
            Self::One(last) if last.lane() != new.lane() => {
                *self = Self::Many(Box::new(vec![*last]));
                return self.advance(new);
            }
            Self::One(last) => last,
            Self::Many(all) => match all.binary_search_by_key(&new.lane(), |last| last.lane()) {
                Ok(at) => &mut all[at],
                Err(at) => {
                    all.insert(at, new);
                    return true;
                }
            },
        };

        let is_new = new.count() > last.count();
        if is_new {
            *last = new;
        }
        is_new
    }

    /// Whether the lane of `count` has been used before.
    pub(crate) fn has_lane_of(&self, count: LaneCount) -> bool {
        self.as_slice()
            .binary_search_by_key(&count.lane(), |last| last.lane())
            .is_ok()
    }

    /// The last count of each lane that has been used, sorted by lane.
    pub(crate) fn as_slice(&self) -> &[LaneCount] {
        match self {
            Self::None => &[],
            Self::One(last) => std::slice::from_ref(last),
            Self::Many(all) => all,
        }
    }
}

/// Which lanes of one token a requester's calls are holding.
#[derive(Default)]
pub(crate) struct FreeLanes {
    /// One bit for each lane, which is set while a call holds the lane.
    busy: [u64; LANES / LANES_PER_WORD],
    /// The count that was last given out, in any lane. A count only has to grow within its lane, so
    /// one counter serves them all.
    last_count: u64,
}

const LANES_PER_WORD: usize = u64::BITS as usize;

impl FreeLanes {
    /// Takes the lowest free lane, with a count above all earlier ones. Using the lowest keeps the
    /// responder's [`LastCounts`] small.
    ///
    /// Returns `None` if every lane is busy, or if the counts have run out.
    pub(crate) fn take(&mut self) -> Option<LaneCount> {
        let word = self.busy.iter().position(|bits| *bits != u64::MAX)?;
        let bit = self.busy[word].trailing_ones() as usize;
        let lane = word * LANES_PER_WORD + bit;
        let taken = LaneCount::new(lane as u16, self.last_count + 1)?;

        self.busy[word] |= 1 << bit;
        self.last_count += 1;
        Some(taken)
    }

    /// Frees a lane that [`take`](Self::take) returned.
    pub(crate) fn release(&mut self, taken: LaneCount) {
        let lane = usize::from(taken.lane());
        self.busy[lane / LANES_PER_WORD] &= !(1 << (lane % LANES_PER_WORD));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_lane_has_its_own_last_count() {
        let mut last = LastCounts::default();
        for (lane, count, is_new) in [
            (5, 7, true),
            (5, 7, false),
            (5, 6, false),
            (5, 8, true),
            (1023, 1, true),
            (0, (1 << 53) - 1, true),
            (5, 8, false),
            (1023, 2, true),
            (0, 9, false),
            (1023, 2, false),
        ] {
            assert_eq!(
                last.advance(LaneCount::new(lane, count).unwrap()),
                is_new,
                "{lane} {count}"
            );
        }
        assert_eq!(
            Vec::from_iter(last.as_slice().iter().map(|last| last.lane())),
            [0, 5, 1023]
        );
        assert_eq!(
            [(1024, 1), (0, 0), (0, 1 << 53)].map(|(lane, count)| LaneCount::new(lane, count)),
            [None; 3]
        );
    }

    #[test]
    fn the_lowest_free_lane_is_taken() {
        let mut lanes = FreeLanes::default();
        let taken: Vec<_> = std::iter::from_fn(|| lanes.take()).collect();
        assert!(taken.iter().map(|taken| taken.lane()).eq(0..1024));
        lanes.release(taken[700]);
        lanes.release(taken[64]);
        assert_eq!(
            [lanes.take(), lanes.take(), lanes.take()],
            [LaneCount::new(64, 1025), LaneCount::new(700, 1026), None]
        );
        assert_eq!(
            FreeLanes {
                last_count: (1 << 53) - 1,
                ..FreeLanes::default()
            }
            .take(),
            None
        );
    }
}
