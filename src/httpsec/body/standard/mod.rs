//! Bodies in HTTPsec/1.0, which are held until their digest is known.

mod budget;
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
