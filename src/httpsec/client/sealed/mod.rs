//! The requester of sealed HTTPsec.
//!
//! [`protocol::sealed`](crate::httpsec::protocol::sealed) has a diagram of the messages. A *lane*
//! is one of a token's counters against replay. A call holds one until the head of its response has
//! come.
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
