//! What the layer tells the application and the layers around it, in extensions.

use std::fmt;

use bytes::Bytes;
use http::StatusCode;

/// In the extensions of a verified request: the URL as the peer wrote it, whatever a proxy has made
/// of it since.
#[derive(Clone, PartialEq, Eq)]
pub struct SignedUrl(pub(super) Bytes);

impl SignedUrl {
    /// The absolute URL, with its query.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("it was checked with the request")
    }
}

/// A query may hold secrets.
impl fmt::Debug for SignedUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SignedUrl")
            .field(&self.as_str().split('?').next().unwrap_or_default())
            .finish()
    }
}

/// In the extensions of a response whose status does not tell what happened, for logs and metrics
/// around the layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The layer answered a handshake: with 200 if it is sealed, and with 401 in HTTPsec/1.0.
    Handshake,
    /// The response says 200, and has this other status inside its seal.
    Sealed(StatusCode),
}
