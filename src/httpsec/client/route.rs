//! The header that keeps a token on one replica.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use http::{HeaderMap, HeaderValue};

use crate::httpsec::protocol::ROUTE;
use crate::primitives::random;

/// Random text that goes on a handshake and on every request under its token. A load balancer that
/// hashes it sends them all to one replica, which then needs no shared token store.
#[derive(Clone)]
pub(super) struct Route(HeaderValue);

impl Route {
    pub(super) fn generate() -> Self {
        let text = BASE64.encode(random::<12>());
        Self(text.try_into().expect("base64 is a valid value"))
    }

    pub(super) fn add_to(&self, headers: &mut HeaderMap) {
        headers.insert(ROUTE, self.0.clone());
    }
}
