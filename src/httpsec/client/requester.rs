//! A client layer's settings, with the arrangements that were made under them.

use http::Response;
use http::request::Parts;

use super::settings::Settings;
use super::standard::Pools;
use super::transport::Transport;
use crate::httpsec::{Body, Error};

pub(super) struct Requester {
    pub(super) settings: Settings,
    pools: Pools,
}

impl Requester {
    pub(super) fn new(settings: Settings) -> Self {
        Self { settings, pools: Pools::default() }
    }

    pub(super) async fn send(
        &self,
        head: &mut Parts,
        body: Body,
        transport: &mut impl Transport,
    ) -> Result<Response<Body>, Error> {
        self.pools.send(&self.settings, head, body, transport).await
    }
}

impl std::fmt::Debug for Requester {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.settings.fmt(f)
    }
}
