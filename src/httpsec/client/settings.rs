//! A client layer's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::Uri;

use crate::httpsec::body::Spooler;
use crate::httpsec::outside::OuterHeaderRules;
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{
    CertificateFetcher, Dialect, Error, ErrorKind, Group, Identity, PeerId, Protocol,
};

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) protocol: Protocol,
    pub(super) identity: Arc<ArcSwap<Identity>>,
    pub(super) verifier: Arc<Verifier>,
    pub(super) expected: Option<PeerId>,
    pub(super) expected_at: Vec<(Uri, PeerId)>,
    pub(super) fetcher: Option<CertificateFetcher>,
    pub(super) spooler: Arc<Spooler>,
    pub(super) workers: Workers,
    pub(super) dialect: Dialect,
    /// Empty for the dialect's default.
    pub(super) groups: Vec<Group>,
    pub(super) pool_size: usize,
    pub(super) idle_timeout: Duration,
    pub(super) max_age: Duration,
    pub(super) initialization_timeout: Duration,
    pub(super) outer_header_rules: OuterHeaderRules,
    pub(super) resends_with_key: bool,
    pub(super) ciphers: bool,
    pub(super) resends_all: bool,
    pub(super) allows_streams: bool,
}

impl Settings {
    pub(super) async fn limit_handshake<T>(
        &self,
        origin: &str,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let limit = self.initialization_timeout;
        tokio::time::timeout(limit, work).await.map_err(|_| {
            let message = format_args!(
                "initializing with {origin} took over {limit:?}; the request was not sent"
            );
            Error::new(ErrorKind::Timeout, message)
        })?
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings {
            protocol,
            identity,
            verifier,
            ciphers,
            ..
        } = self;
        f.debug_struct("Settings")
            .field("protocol", protocol)
            .field("identity", &identity.load())
            .field("trust", verifier)
            .field("cipher", ciphers)
            .finish_non_exhaustive()
    }
}
