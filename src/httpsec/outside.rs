//! The headers that travel outside the seal, for both layers.
//!
//! A sealed message has two sets of headers: the application's own, inside the seal, and those of
//! the outer message, which anyone on the path can read and change. The sets stay apart, except for
//! the names in a layer's rules.

use http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRAILER, USER_AGENT,
};
use http::{HeaderMap, HeaderName};

use super::protocol::sealed::is_hop_by_hop;

/// The outer headers that a sealed message arrived with. They are in its extensions.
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
    /// The sealed headers that are also sent in the clear, for proxies to read.
    copied: Vec<HeaderName>,
    /// The outer headers that the application gets in place of sealed ones of the same name.
    taken: Vec<HeaderName>,
}

impl OuterHeaderRules {
    /// The default rules, which copy a few headers that proxies act on, and take none.
    pub(crate) fn new() -> Self {
        Self {
            copied: vec![
                USER_AGENT,
                HeaderName::from_static("traceparent"),
                HeaderName::from_static("tracestate"),
                HeaderName::from_static("grpc-timeout"),
            ],
            taken: Vec::new(),
        }
    }

    pub(crate) fn set_copied(&mut self, names: impl IntoIterator<Item = HeaderName>) {
        self.copied = names.into_iter().filter(may_cross).collect();
    }

    pub(crate) fn set_taken(&mut self, names: impl IntoIterator<Item = HeaderName>) {
        self.taken = names.into_iter().filter(may_cross).collect();
    }

    /// The headers among `sealed` that are also sent outside.
    pub(crate) fn copy_out(&self, sealed: &HeaderMap) -> HeaderMap {
        let mut outer = HeaderMap::new();
        for (name, value) in sealed {
            if self.copied.contains(name) {
                outer.append(name, value.clone());
            }
        }
        outer
    }

    /// Turns the headers of a message that has been sealed into those that are also sent outside.
    pub(crate) fn keep_copied(&self, sealed: &mut HeaderMap) {
        if sealed.keys().any(|name| self.copied.contains(name)) {
            *sealed = self.copy_out(sealed);
        } else {
            // The outer headers go into the same map, which then needs no new memory.
            sealed.clear();
        }
    }

    /// Puts the `sealed` headers in place of the outer ones that were `received`, and returns
    /// those. The headers that are taken from outside keep their outer values.
    pub(crate) fn swap_in(&self, received: &mut HeaderMap, mut sealed: HeaderMap) -> OuterHeaders {
        for name in &self.taken {
            // The sealed values go even if no outer one came. The peer could otherwise pass off its
            // own value as the proxy's.
            sealed.remove(name);
            for value in received.get_all(name) {
                sealed.append(name, value.clone());
            }
        }
        OuterHeaders(std::mem::replace(received, sealed))
    }
}

/// Whether a rule may name this header. It warns if not.
///
/// The protocol's own headers, and those for framing and caching, describe the very message that
/// has them. They would be false of the message on the other side of the seal.
fn may_cross(name: &HeaderName) -> bool {
    let describes_message = is_hop_by_hop(name)
        || matches!(
            *name,
            CONTENT_LENGTH | CONTENT_TYPE | CONTENT_ENCODING | TRAILER | CACHE_CONTROL
        )
        || matches!(
            name.as_str(),
            "httpsec" | "httpsec-route" | "httpsec-rejection" | "httpsec-replaces"
        );
    if describes_message {
        tracing::warn!("the {name} header never crosses the seal, so naming it has no effect");
    }
    !describes_message
}
