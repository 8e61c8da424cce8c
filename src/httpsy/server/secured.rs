use std::sync::Arc;

use crate::httpsy::KeyId;

/// In the extensions of a request that came over TLS.
///
/// With the `axum` feature it is also an extractor, which answers a cleartext request with 426, as
/// is `Option<Secured>`.
#[derive(Clone, Debug)]
pub struct Secured(Arc<(KeyId, String)>);

impl Secured {
    /// The key-id that the client asked for or, if it named none, the SHA-256 one of the server's
    /// own key.
    pub fn key_id(&self) -> KeyId {
        self.0.0
    }

    pub(super) fn new(key_id: KeyId) -> Self {
        Self(Arc::new((key_id, format!("+{key_id}"))))
    }

    /// The authority of this server's `httpsy` URLs.
    pub(crate) fn authority(&self) -> &str {
        &self.0.1
    }
}
