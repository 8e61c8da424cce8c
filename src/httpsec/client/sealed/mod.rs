//! The requester of sealed HTTPsec.
//!
//! Start at [`send`] in `call`. It divides the caller's `request` into what is sealed and what
//! stays outside, leases a lane from the `pool`, and seals, sends and opens. The pool runs a
//! `handshake` when it has no arrangement, and remembers the tokens that were `replaced`. A
//! response that is not sealed becomes an error in `refusal`.

mod call;
mod handshake;
mod pool;
mod refusal;
mod replaced;
mod request;

pub(super) use call::send;
pub(super) use pool::Pool;
