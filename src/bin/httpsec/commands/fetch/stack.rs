//! The layers that `fetch` puts around a client.

use http::Request;
use tower::{Layer, ServiceExt};
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::httpsec::{Body, Protocol};

use super::progress::Progress;
use super::trace::Trace;
use crate::client::url::Origin;
use crate::client::{self, AnyClient};

/// The layers of one call. A crypto URL with a pin has connections of its own, so they may go
/// around more than one client.
#[derive(Clone)]
pub(super) struct Stack {
    /// `None` if the options give no key and trust.
    pub(super) httpsec: Option<HttpsecClientLayer>,
    pub(super) progress: Progress,
    pub(super) trace: Trace,
    /// The only origin that gets credentials, or `None` for a file. It is needed even without `-L`,
    /// since a crypto URL always follows redirects.
    pub(super) home: Option<Origin>,
}

impl Stack {
    /// Wraps `client` in each layer, from the innermost to the outermost.
    pub(super) fn around(&self, mut client: AnyClient) -> AnyClient {
        client = self.trace.watch_wire(client);
        client = self.progress.watch(client);
        if let Some(httpsec) = &self.httpsec {
            client = client::erase(httpsec.layer(client));
        }
        client = self.trace.watch(client);
        if let Some(home) = &self.home {
            client = confine_credentials(home.clone(), client);
        }
        client
    }

    pub(super) fn has_httpsec(&self) -> bool {
        self.httpsec.is_some()
    }

    /// Whether the client layer speaks HTTPsec/1.0.
    pub(super) fn is_standard(&self) -> bool {
        self.has_httpsec() && !self.is_sealed()
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.httpsec
            .as_ref()
            .is_some_and(|layer| layer.protocol() == Protocol::Sealed)
    }
}

/// Wraps `client` so that a request to any origin but `home` keeps only its harmless headers.
fn confine_credentials(home: Origin, client: AnyClient) -> AnyClient {
    AnyClient::new(client.map_request(move |mut request: Request<Body>| {
        if Origin::of(request.uri()) != home {
            let all = std::mem::take(request.headers_mut());
            for (name, value) in &all {
                if is_harmless(name.as_str()) {
                    request.headers_mut().append(name, value.clone());
                }
            }
        }
        request
    }))
}

/// Whether a header only describes the content or the client. Any other may be a credential, such
/// as `X-Api-Key`.
fn is_harmless(name: &str) -> bool {
    const NAMES: [&str; 3] = ["cache-control", "range", "user-agent"];
    const PREFIXES: [&str; 3] = ["accept", "content-", "if-"];
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}
