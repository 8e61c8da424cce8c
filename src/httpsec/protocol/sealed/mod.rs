//! Sealed HTTPsec, as `docs/sealed.md` specifies it.

mod fields;
mod handshake;
mod head;
mod header;
mod keys;
mod lanes;
#[cfg(any(test, fuzzing))]
pub(crate) mod raw;
mod records;
pub(crate) mod replaces;
pub(crate) mod signature;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;
mod wire;

pub(crate) use fields::{Framing, is_hop_by_hop};
pub(crate) use handshake::{Answer, MAX_ANSWER, Offer, ReceivedOffer};
pub(crate) use head::{
    Exchange, OpenedRequest, RequestHead, ResponseHead, SealedRequest, SealedResponse, is_bodiless,
};
pub(crate) use header::{ANSWER_MARK, HEADER, MEDIA_TYPE, Message};
pub(crate) use keys::{Keys, Secrets, Transcript};
pub use lanes::LaneCount;
pub(crate) use lanes::{FreeLanes, LANES, LastCounts};
pub(crate) use records::{Record, RecordReader, RecordWriter, sealed_len};
