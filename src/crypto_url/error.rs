//! The error of this module, and its kinds.

use std::io;

use crate::BoxError;
use crate::error::{opaque_error, sources};

opaque_error! {
    /// A crypto URL could not be used, or what it led to failed a check. The text has the expected
    /// and the actual value.
    pub Error, ErrorKind
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The URL, or the request that carries it, cannot be used in this way.
    InvalidUrl,
    /// The URL has a type that cannot be checked here, or lacks one that the profile requires.
    Profile,
    /// Nothing would be checked.
    NothingToCheck,
    /// The content does not have the hash.
    Mismatch,
    /// The response's `Content-Type` is not the URL's `content_type`.
    WrongType,
    /// The content ended early.
    Truncated,
    /// The server answered with an error status.
    Status,
    /// The response is only a part of the content.
    Partial,
    /// A redirect cannot be followed.
    Redirect,
    /// The certificate or the key is not the pinned one, or has no valid path to the pinned root.
    PinMismatch,
    /// The pin cannot be enforced on this connection, so nothing was sent.
    PinNotEnforced,
    /// A certificate, key or CRL that the check needs could not be had.
    Retrieval,
    /// The content is over the size limit.
    TooLarge,
    /// The content stalled.
    Timeout,
    /// A file could not be read or written.
    Io,
    /// The client beneath failed.
    Transport,
}

impl Error {
    /// Wraps the error of an HTTP client. If one of its sources is an error of this module, such as
    /// a pin mismatch in the connector, that error is returned instead so that its kind survives.
    pub(super) fn transport(cause: impl Into<BoxError>) -> Self {
        let cause = cause.into();
        let ours = sources(&*cause)
            .find_map(|source| source.downcast_ref::<Self>())
            .cloned();
        ours.unwrap_or_else(|| {
            Self::new(ErrorKind::Transport, "the request failed").caused_by(cause)
        })
    }
}

/// [`io::Error::get_ref`] and `downcast_ref` give the original error back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(io::ErrorKind::InvalidData, error)
    }
}
