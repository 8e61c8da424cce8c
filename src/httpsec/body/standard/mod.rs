//! Bodies in HTTPsec/1.0, which are held whole before they are sent or handed on.
//!
//! A message's header carries the digest of its body. So the sender must see the whole body before
//! it can send the head, and the receiver must see all of it before any may be used.
//!
//! `message` has the steps for sending and for receiving. Both fill a [`Spool`] from the body's
//! `intake`, within the layer's `budget`, and `reading` turns the spool into a body again.

mod budget;
mod digest;
mod intake;
mod message;
mod reading;
mod spool;

pub(crate) use message::is_endless;
pub(crate) use spool::{Spool, Spooler};

/// Put this in the extensions of a message whose body does not end, so that no layer waits for its
/// digest.
///
/// A `text/event-stream` of unknown length counts as marked. Such a message is refused at once,
/// unless both ends allow unauthenticated streams. It has no meaning when sealed, where any body
/// may be endless.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EndlessBody;

/// In the extensions of a received message whose head is verified but whose body is not.
///
/// Anyone on the path can read, change or cut that body, or the connection that it upgrades to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnauthenticatedBody;
