//! Sealed bodies, which stream as a series of encrypted records.
//!
//! `protocol::sealed` knows the format of a record. The bodies here feed it from a stream and apply
//! the limits. A sender plans an [`Outgoing`] body, whose records are made in `sealing` as they are
//! polled, and a receiver reads records in `opening`.
//!
//! Only a last record shows that a body is whole. So a body that fails on its way out gets none,
//! and one that comes in without it ends in an error.

mod fault;
mod opening;
mod outgoing;
mod resendable;
mod sealing;

pub(crate) use fault::Fault;
pub(crate) use outgoing::Outgoing;
pub(crate) use resendable::Resendable;
