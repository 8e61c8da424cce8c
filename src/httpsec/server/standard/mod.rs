//! The responder of HTTPsec/1.0.

mod continuation;
pub(super) mod initialization;
pub(super) mod reply;
