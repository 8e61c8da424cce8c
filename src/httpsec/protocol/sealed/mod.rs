//! Sealed HTTPsec, as `docs/sealed.md` specifies it.

mod fields;
mod keys;
mod lanes;
mod records;
pub(crate) mod signature;
mod wire;

pub(crate) use fields::{content_length, is_hop_by_hop};
pub(crate) use keys::{Keys, Secrets, Transcript};
pub use lanes::LaneCount;
pub(crate) use lanes::{FreeLanes, LANES, LastCounts};
pub(crate) use records::{Record, RecordReader, RecordWriter, sealed_len};
