//! The requester of HTTPsec/1.0.

mod call;
mod continuation;
mod initialization;
mod pool;
mod refusal;

pub(super) use call::send;
pub(super) use pool::Pool;
