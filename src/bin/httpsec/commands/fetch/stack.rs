//! What goes around whichever client makes the connection.

use http::Request;
use tower::{Layer, ServiceExt};
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::httpsec::{Body, Protocol};

use super::progress::Progress;
use super::trace::Trace;
use crate::client::url::Origin;
use crate::client::{self, AnyClient};

#[derive(Clone)]
pub(super) struct Stack {
    pub(super) httpsec: Option<HttpsecClientLayer>,
    pub(super) progress: Progress,
    pub(super) trace: Trace,
    /// The only origin that gets credentials. A link follows redirects even without `-L`.
    pub(super) home: Option<Origin>,
}

impl Stack {
    pub(super) fn around(&self, client: AnyClient) -> AnyClient {
        let mut client = self.progress.watch(self.trace.watch_wire(client));
        if let Some(httpsec) = &self.httpsec {
            client = client::erase(httpsec.layer(client));
        }
        self.home
            .clone()
            .into_iter()
            .fold(self.trace.watch(client), |client, home| {
                confine(home, client)
            })
    }

    pub(super) fn has_httpsec(&self) -> bool {
        self.httpsec.is_some()
    }

    /// Whether it speaks HTTPsec/1.0.
    pub(super) fn is_standard(&self) -> bool {
        self.has_httpsec() && !self.is_sealed()
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.httpsec
            .as_ref()
            .is_some_and(|layer| layer.protocol() == Protocol::Sealed)
    }
}

/// Lets only the headers that describe the content go beyond `home`. Any other may be a credential.
fn confine(home: Origin, client: AnyClient) -> AnyClient {
    const STARTS: [&str; 3] = ["accept", "content-", "if-"];
    const NAMES: [&str; 3] = ["cache-control", "range", "user-agent"];
    AnyClient::new(client.map_request(move |mut request: Request<Body>| {
        if Origin::of(request.uri()) != home {
            let is_harmless = |name: &str| {
                NAMES.contains(&name) || STARTS.iter().any(|start| name.starts_with(start))
            };
            let all = std::mem::take(request.headers_mut());
            let harmless = all.iter().filter(|(name, _)| is_harmless(name.as_str()));
            request
                .headers_mut()
                .extend(harmless.map(|(name, value)| (name.clone(), value.clone())));
        }
        request
    }))
}
