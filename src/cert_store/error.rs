use crate::error::opaque_error;

opaque_error! {
    /// A store could not be opened, changed or asked. A query that finds nothing is not an error.
    pub Error, ErrorKind
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The database could not be reached, read or written.
    Database,
    /// The database is not a certificate store, or has a newer schema than this release knows.
    Schema,
    /// No store is known for this kind of query.
    NoLocation,
    /// The query has more matches than the store or the client allows.
    TooManyMatches,
    /// The store returned something that the query did not ask for.
    Mismatch,
    /// The store's reply is damaged.
    Malformed,
    /// The reply, or a chain, is over a limit.
    TooLarge,
    /// The store answered with an error status.
    Status,
    /// A redirect cannot be followed.
    Redirect,
    /// The store took too long.
    Timeout,
    /// The underlying HTTP client failed.
    Transport,
}
