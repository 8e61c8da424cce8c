//! The extension that marks a request as having come over TLS.

use std::fmt;
use std::sync::Arc;

use crate::httpsy::KeyId;

/// Marks a request that came over TLS. The server layer puts it in the request's extensions.
///
/// With the `axum` feature it is also an extractor, which answers a cleartext request with 426.
/// Extract `Option<Secured>` to take both kinds of request.
#[derive(Clone)]
pub struct Secured(Arc<Inner>);

/// This is made once for a connection, and shared by its requests.
struct Inner {
    key_id: KeyId,
    /// The key-id as `+KEYID`.
    authority: String,
}

impl Secured {
    /// The key-id that the client asked for or, if it named none, the SHA-256 one of the server's
    /// own key.
    pub fn key_id(&self) -> KeyId {
        self.0.key_id
    }

    pub(super) fn new(key_id: KeyId) -> Self {
        let authority = format!("+{key_id}");
        Self(Arc::new(Inner { key_id, authority }))
    }

    /// The authority of this server's `httpsy` URLs, without locators. HTTPsec compares a signed
    /// URL with it.
    pub(crate) fn authority(&self) -> &str {
        &self.0.authority
    }
}

impl fmt::Debug for Secured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Secured")
            .field(&(self.key_id(), self.authority()))
            .finish()
    }
}
