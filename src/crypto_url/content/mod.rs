//! Content hashes: making them, and checking bytes against them.
//!
//! A profile turns a URL's content data into a `ContentCheck`. A `ContentVerifier` hashes bytes
//! with a `ContentHasher` and compares the result with that check. A `Gate` runs a verifier over a
//! stream, and holds back the last piece until the hash has passed. `Verified`, and the body of the
//! client layer, read through a gate.

mod check;
mod gate;
mod hasher;
mod media_type;
mod verified;
mod verifier;

pub(super) use check::ContentCheck;
pub(super) use gate::Gate;
pub use hasher::ContentHasher;
pub use media_type::MediaType;
pub use verified::Verified;
pub use verifier::ContentVerifier;
