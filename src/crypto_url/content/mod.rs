//! Content hashes.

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
