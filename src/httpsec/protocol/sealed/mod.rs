//! Sealed HTTPsec, as `docs/sealed.md` specifies it.
//!
//! A requester and a responder shake hands once, and get two secrets that a token names. After
//! that, each request and response (the inner message) travels encrypted and authenticated inside
//! an ordinary HTTP message (the outer one).
//!
//! This module only turns values into bytes and back. `client::sealed` and `server::sealed` do the
//! I/O, ask the trust and keep the tokens. Below, `‖` joins byte strings.
//!
//! # A handshake
//!
//! ```text
//! Requester                                                 Responder
//!
//! Offer::new        -- GET, with the offer in `Httpsec` ->  ReceivedOffer::introduction
//!                      1 ‖ key share ‖ id ‖ chain           (the trust is asked)
//!                                                           ReceivedOffer::accept
//!                                                           (the transcript is signed)
//! Answer::parse     <- 200, with the answer as its body --  Acceptance::finish
//! (the trust is asked) 2 ‖ key share ‖ token ‖ id ‖ chain ‖ signature
//! Offer::finish
//! ```
//!
//! Both ends derive the [`Secrets`] from the key shares and the [`Transcript`], which is a hash of
//! the two messages. The answer's signature authenticates the responder. An offer is not signed, so
//! the requester authenticates itself later: it signs the transcript, and sends that *proof* in
//! every request until it has opened a response.
//!
//! # An exchange
//!
//! The `Httpsec` header of an outer message holds a prefix in the clear, and then the sealed head
//! of the inner message. The outer body holds the inner body, as records.
//!
//! ```text
//!           prefix                            sealed head
//! request   3 ‖ token ‖ lane ‖ count ‖ salt   has_body ‖ proof ‖ method ‖ url ‖ fields
//! response  4 ‖ salt                          has_body ‖ status ‖ fields
//!
//! record    type ‖ length ‖ up to 16 KiB of the body, sealed
//! ```
//!
//! Every message has a key of its own, derived from one of the secrets and its prefix. A response's
//! key also depends on the request's prefix, so a response opens only for the request that it
//! answers. The head is sealed with the nonce 0 and the records with 1, 2 and so on, so no part can
//! be moved or left out unnoticed. The lane and the count let the responder refuse a replay.
//!
//! 1. The requester takes a lane from [`FreeLanes`], and calls [`Exchange::seal_request`]. That
//!    returns the header's text, and a [`RecordWriter`] for the body.
//! 2. The responder reads the header with [`Message::of`], finds the token's [`Keys`], and calls
//!    [`SealedRequest::open`]. That returns the inner head, and a [`RecordReader`] for the body.
//! 3. The responder checks the proof if the token is unproven, and advances the lane's count, as
//!    [`LastCounts`] does. Only then does the application run.
//! 4. The response travels back in the same way, through [`Exchange::seal_response`] and
//!    [`Exchange::open_response`].
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `handshake` | The offer and the answer |
//! | `signature` | Signing and verifying the transcript |
//! | `keys` | The secrets of a token, and the key of each message |
//! | `header` | The text of the `Httpsec` header, and which kind of message it holds |
//! | `head` | Sealing and opening the head of a request or a response |
//! | `fields` | The encoding of inner headers and trailers |
//! | `records` | Sealing and opening a body |
//! | `lanes` | The counts that stop replays |
//! | `replaces` | The field with which a requester ends tokens that it has dropped |
//! | `wire` | The numbers and length-prefixed strings that messages are made of |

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

pub(crate) use fields::{DeclaredBody, is_hop_by_hop};
pub(crate) use handshake::{Answer, MAX_ANSWER_LEN, Offer, ReceivedOffer};
pub(crate) use head::{
    Exchange, OpenedRequest, RequestHead, ResponseHead, SealedRequest, SealedResponse, is_bodiless,
};
pub(crate) use header::{ANSWER_MARK, HEADER, MEDIA_TYPE, Message};
pub(crate) use keys::{Keys, Secrets, Transcript};
pub use lanes::LaneCount;
pub(crate) use lanes::{FreeLanes, LANES, LastCounts};
pub(crate) use records::{Record, RecordReader, RecordWriter, sealed_len};
