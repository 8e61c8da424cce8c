use crate::error::opaque_error;

opaque_error! {
    /// A server could not be found or called. After a failed search, the text says what happened at
    /// each locator.
    pub Error, ErrorKind
}

/// The kinds of [`Error`]. With every kind but `Transport`, nothing of the request was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The URL is not an HTTPSY one, or has no locator and there is no redirectory.
    InvalidUrl,
    /// No locator led to the server, and none led to a server that failed to prove the key-id.
    Unreachable,
    /// No locator led to the server, and at least one led to a server that could not prove the
    /// key-id.
    WrongKey,
    /// The search as a whole took too long.
    Timeout,
    /// The server was authenticated, and then the connection failed.
    Transport,
}
