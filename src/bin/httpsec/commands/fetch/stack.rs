//! What goes around whichever client makes the connection.

use tower::Layer;
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::httpsec::Protocol;

use super::progress::Progress;
use super::redirect;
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
                redirect::confine(home, client)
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
