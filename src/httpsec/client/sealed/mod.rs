//! The requester of sealed HTTPsec.

mod call;
mod handshake;
mod pool;
mod refusal;
mod replaced;
mod request;

pub(super) use call::send;
pub(super) use pool::Pool;
