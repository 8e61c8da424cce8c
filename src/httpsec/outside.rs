//! The headers that travel outside the seal.

use http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRAILER, USER_AGENT,
};
use http::{HeaderMap, HeaderName};

use super::protocol::sealed::is_hop_by_hop;

/// In the extensions of a sealed message that was received: the headers that it had on the way.
#[derive(Clone, Debug)]
pub struct OuterHeaders(HeaderMap);

impl OuterHeaders {
    /// The headers. Anyone on the path may have added, changed or removed any of them.
    pub fn unauthenticated(&self) -> &HeaderMap {
        &self.0
    }
}

/// Which headers cross a layer's seal.
#[derive(Clone)]
pub(crate) struct OuterHeaderRules {
    copied: Vec<HeaderName>,
    taken: Vec<HeaderName>,
}

impl OuterHeaderRules {
    pub(crate) fn new() -> Self {
        let others = ["traceparent", "tracestate", "grpc-timeout"].map(HeaderName::from_static);
        Self {
            copied: [USER_AGENT].into_iter().chain(others).collect(),
            taken: Vec::new(),
        }
    }

    pub(crate) fn set_copied(&mut self, names: impl IntoIterator<Item = HeaderName>) {
        self.copied = names.into_iter().filter(may_cross).collect();
    }

    pub(crate) fn set_taken(&mut self, names: impl IntoIterator<Item = HeaderName>) {
        self.taken = names.into_iter().filter(may_cross).collect();
    }

    /// The outer headers that start as copies of `sealed` ones.
    pub(crate) fn copy_out(&self, sealed: &HeaderMap) -> HeaderMap {
        let mut outer = HeaderMap::new();
        for (name, value) in sealed.iter().filter(|(name, _)| self.copied.contains(name)) {
            outer.append(name, value.clone());
        }
        outer
    }

    /// As [`copy_out`](Self::copy_out), in place.
    pub(crate) fn keep_copied(&self, sealed: &mut HeaderMap) {
        match sealed.keys().any(|name| self.copied.contains(name)) {
            true => *sealed = self.copy_out(sealed),
            false => sealed.clear(),
        }
    }

    /// Puts the `sealed` headers in place of the `received` ones, which it returns.
    pub(crate) fn swap_in(&self, received: &mut HeaderMap, mut sealed: HeaderMap) -> OuterHeaders {
        for name in &self.taken {
            // Also when none came from outside, or the peer could speak for the proxy.
            sealed.remove(name);
            for value in received.get_all(name) {
                sealed.append(name, value.clone());
            }
        }
        OuterHeaders(std::mem::replace(received, sealed))
    }
}

/// The others describe the message that has them, and would be false on the other side.
fn may_cross(name: &HeaderName) -> bool {
    let is_own = is_hop_by_hop(name)
        || matches!(
            *name,
            CONTENT_LENGTH | CONTENT_TYPE | CONTENT_ENCODING | TRAILER | CACHE_CONTROL
        )
        || matches!(
            name.as_str(),
            "httpsec" | "httpsec-route" | "httpsec-rejection" | "httpsec-replaces"
        );
    if is_own {
        tracing::warn!("the {name} header never crosses the seal, so naming it has no effect");
    }
    !is_own
}
