//! Sealed bodies, which stream as records.

mod fault;
mod opening;
mod resendable;
mod sealing;

pub(crate) use fault::Fault;
pub(crate) use resendable::Resendable;
pub(crate) use sealing::Outgoing;
