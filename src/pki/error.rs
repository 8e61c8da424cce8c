//! The error of this module.

use std::io;
use std::path::Path;

use crate::error::opaque_error;

opaque_error! {
    /// A key, certificate or CRL could not be read, made or used. The text names the file, the
    /// cause and the fix.
    pub Error, ErrorKind
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file could not be read or written.
    Io,
    /// The input is damaged, or is not what it claims to be.
    Malformed,
    /// The input does not hold what was needed.
    Missing,
    /// The input is encrypted, and no password was given.
    PasswordRequired,
    /// The password does not open the input.
    WrongPassword,
    /// The format, the algorithm or the key's size cannot be used.
    Unsupported,
    /// The private key is not the certificate's.
    KeyMismatch,
    /// The input is over a size limit.
    TooLarge,
    /// No path leads from the certificate to a root.
    UnknownIssuer,
    /// A CRL lists a certificate of the path.
    Revoked,
    /// The path fails another check, such as a date or a purpose.
    InvalidPath,
    /// No usable CRL came from a URL.
    Fetch,
}

impl Error {
    pub(crate) fn malformed(message: impl std::fmt::Display) -> Self {
        Self::new(ErrorKind::Malformed, message)
    }

    pub(crate) fn io(error: io::Error) -> Self {
        Self::new(ErrorKind::Io, error)
    }

    pub(crate) fn in_optional_file(self, path: Option<&Path>) -> Self {
        match path {
            Some(path) => self.in_file(path),
            None => self,
        }
    }

    /// Puts the name of the file in front of the message.
    pub(crate) fn in_file(mut self, path: &Path) -> Self {
        let name = path.to_string_lossy();
        // A caller may pass a file's contents in place of its path, and a private key must not end
        // up in a log.
        let name = if name.contains("-----BEGIN") {
            "(PEM text given as a path)"
        } else {
            &name
        };
        self.details.message = format!("{}: {self}", name.replace(char::is_control, "?"));
        self
    }
}
