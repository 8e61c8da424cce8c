//! A client layer's settings, with the arrangements that were made under them.

use std::sync::Arc;

use http::{Request, Response};

use super::pools::Pools;
use super::sends::Sends;
use super::settings::Settings;
use super::transport::Transport;
use super::{sealed, standard};
use crate::httpsec::{Body, Error, Identity, Protocol};
use crate::support::task::BoxFuture;

/// The state that a client layer shares with its clones and its services. Only the pools of the
/// layer's own protocol are ever filled.
pub(super) struct Requester {
    pub(super) settings: Settings,
    standard: Pools<standard::Pool>,
    sealed: Pools<sealed::Pool>,
}

impl Requester {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            settings,
            standard: Pools::new(),
            sealed: Pools::new(),
        }
    }

    /// Makes one call in the layer's protocol. An error says whether the request may have run.
    ///
    /// Each protocol is boxed by itself, so that a sealed call does not carry the larger future of
    /// HTTPsec/1.0.
    pub(super) fn send<'a>(
        self: Arc<Self>,
        request: Request<Body>,
        mut transport: impl Transport + 'a,
    ) -> BoxFuture<'a, Result<Response<Body>, Error>> {
        let (mut head, body) = request.into_parts();
        let mut sends = Sends::of(&head, &self.settings);
        match self.settings.protocol {
            Protocol::Standard => Box::pin(async move {
                let call = standard::send(
                    &self.standard,
                    &self.settings,
                    &mut head,
                    body,
                    &mut sends,
                    &mut transport,
                );
                call.await
                    .map_err(|error| error.with_unsent(sends.is_unsent()))
            }),
            Protocol::Sealed => Box::pin(async move {
                let call = sealed::send(
                    &self.sealed,
                    &self.settings,
                    &mut head,
                    body,
                    &mut sends,
                    &mut transport,
                );
                call.await
                    .map_err(|error| error.with_unsent(sends.is_unsent()))
            }),
        }
    }

    /// Drops the pools of an identity that has been replaced.
    pub(super) fn forget(&self, identity: &Identity) {
        self.standard.forget(identity);
        self.sealed.forget(identity);
    }
}

impl std::fmt::Debug for Requester {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.settings.fmt(f)
    }
}
