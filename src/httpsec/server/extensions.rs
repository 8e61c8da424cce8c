//! What the layer tells the application and the layers around it, in extensions.

use std::fmt;

use bytes::Bytes;
use http::{HeaderValue, StatusCode};

/// The URL as the peer wrote it, whatever a proxy has made of it since. It is in the extensions of
/// every verified request.
#[derive(Clone, PartialEq, Eq)]
pub struct SignedUrl(pub(super) Bytes);

impl SignedUrl {
    /// The absolute URL, with its query.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("it was checked with the request")
    }
}

/// Leaves out the query, which may hold secrets.
impl fmt::Debug for SignedUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let without_query = self.as_str().split('?').next().unwrap_or_default();
        f.debug_tuple("SignedUrl").field(&without_query).finish()
    }
}

/// What really happened, for the logs and metrics around the layer. It is in the extensions of a
/// response whose status would mislead them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The layer answered a handshake: with 200 if it is sealed, and with 401 in HTTPsec/1.0.
    Handshake,
    /// The response says 200, and has this other status inside its seal.
    Sealed(StatusCode),
}

/// Marks a request that an optional layer let through with no HTTPsec header.
#[derive(Clone)]
#[cfg_attr(
    not(feature = "axum"),
    expect(dead_code, reason = "only the extractor reads it")
)]
pub(super) struct Anonymous {
    /// The `WWW-Authenticate` value to answer with, if the handler needs a peer after all.
    pub(super) challenge: HeaderValue,
}
