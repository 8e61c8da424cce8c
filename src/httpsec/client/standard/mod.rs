//! The requester of HTTPsec/1.0.

pub(super) mod continuation;
mod initialization;
pub(super) mod pool;
mod refusal;
