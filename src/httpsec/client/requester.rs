//! A client layer's settings, with the arrangements that were made under them.

use http::Response;
use http::request::Parts;

use super::pools::Pools;
use super::sends::Sends;
use super::settings::Settings;
use super::transport::Transport;
use super::{sealed, standard};
use crate::httpsec::{Body, Error, Identity, Protocol};

pub(super) struct Requester {
    pub(super) settings: Settings,
    pools: Arrangements,
}

enum Arrangements {
    Standard(Pools<standard::Pool>),
    Sealed(Pools<sealed::Pool>),
}

impl Requester {
    pub(super) fn new(settings: Settings) -> Self {
        let pools = match settings.protocol {
            Protocol::Standard => Arrangements::Standard(Pools::new()),
            Protocol::Sealed => Arrangements::Sealed(Pools::new()),
        };
        Self { settings, pools }
    }

    pub(super) async fn send(
        &self,
        head: &mut Parts,
        body: Body,
        transport: &mut impl Transport,
    ) -> Result<Response<Body>, Error> {
        let (settings, mut sends) = (&self.settings, Sends::of(head, &self.settings));
        let response = match &self.pools {
            Arrangements::Standard(pools) => {
                standard::send(pools, settings, (head, body), &mut sends, transport).await
            }
            Arrangements::Sealed(pools) => {
                sealed::send(pools, settings, (head, body), &mut sends, transport).await
            }
        };
        response.map_err(|error| error.unsent(sends.is_unsent()))
    }

    pub(super) fn forget(&self, identity: &Identity) {
        match &self.pools {
            Arrangements::Standard(pools) => pools.forget(identity),
            Arrangements::Sealed(pools) => pools.forget(identity),
        }
    }
}

impl std::fmt::Debug for Requester {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.settings.fmt(f)
    }
}
