use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use http::{HeaderMap, HeaderValue};

use crate::httpsec::protocol::ROUTE;
use crate::primitives::random;

/// The same random text on a handshake and on every request of its token. A load balancer that
/// hashes it keeps the token on one replica.
#[derive(Clone)]
pub(super) struct Route(HeaderValue);

impl Route {
    pub(super) fn generate() -> Self {
        Self(
            BASE64
                .encode(random::<12>())
                .try_into()
                .expect("base64 is a valid value"),
        )
    }

    pub(super) fn add_to(&self, headers: &mut HeaderMap) {
        headers.insert(ROUTE, self.0.clone());
    }
}
