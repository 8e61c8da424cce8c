//! The requester of HTTPsec/1.0. Section numbers are those of its specification.
//!
//! Start at [`send`] in `call`. It holds the request's body, leases an arrangement from the `pool`,
//! and runs a `continuation`: one request and its response. The pool runs an `initialization` when
//! it has no idle arrangement. A response that has no MAC becomes an error in `refusal`.

mod call;
mod continuation;
mod initialization;
mod pool;
mod refusal;

pub(super) use call::send;
pub(super) use pool::Pool;
