//! Lanes, which let one token carry many calls in any order of arrival.

use std::fmt;

pub(crate) const LANES: usize = 1024;
const COUNT_BITS: u32 = 53;

/// The place of a sealed request: one of its token's lanes, and its count in that lane.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LaneCount(u64);

impl LaneCount {
    /// A lane is below 1,024. A count is above 0 and below 2<sup>53</sup>, so a double holds it
    /// exactly.
    pub fn new(lane: u16, count: u64) -> Option<Self> {
        (usize::from(lane) < LANES && (1..1 << COUNT_BITS).contains(&count))
            .then_some(Self(u64::from(lane) << COUNT_BITS | count))
    }

    /// The lane.
    pub fn lane(self) -> u16 {
        (self.0 >> COUNT_BITS) as u16
    }

    /// The count.
    pub fn count(self) -> u64 {
        self.0 & ((1 << COUNT_BITS) - 1)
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

/// A responder's last count for each lane that has been used.
#[derive(Default)]
pub(crate) enum LastCounts {
    #[default]
    None,
    One(LaneCount),
    /// In the order of their lanes.
    #[expect(
        clippy::box_collection,
        reason = "most tokens use one lane, and every token has room for this"
    )]
    Many(Box<Vec<LaneCount>>),
}

impl LastCounts {
    /// Whether the count was above its lane's last, and is now the last.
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

    pub(crate) fn has_lane_of(&self, count: LaneCount) -> bool {
        self.as_slice()
            .binary_search_by_key(&count.lane(), |last| last.lane())
            .is_ok()
    }

    pub(crate) fn as_slice(&self) -> &[LaneCount] {
        match self {
            Self::None => &[],
            Self::One(last) => std::slice::from_ref(last),
            Self::Many(all) => all,
        }
    }
}

/// A requester's lanes. One counter serves them all, since it only ever grows.
#[derive(Default)]
pub(crate) struct FreeLanes {
    busy: [u64; LANES / 64],
    last_count: u64,
}

impl FreeLanes {
    /// The lowest free lane, with a count that it has not had. `None` if lanes or counts have run
    /// out.
    pub(crate) fn take(&mut self) -> Option<LaneCount> {
        let (index, word) = self
            .busy
            .iter_mut()
            .enumerate()
            .find(|(_, word)| **word != u64::MAX)?;
        let bit = word.trailing_ones();
        let taken = LaneCount::new(index as u16 * 64 + bit as u16, self.last_count + 1)?;
        *word |= 1 << bit;
        self.last_count += 1;
        Some(taken)
    }

    pub(crate) fn release(&mut self, taken: LaneCount) {
        self.busy[usize::from(taken.lane() / 64)] &= !(1 << (taken.lane() % 64));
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
        [700, 64]
            .into_iter()
            .for_each(|lane| lanes.release(taken[lane]));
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
