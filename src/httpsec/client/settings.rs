//! A client layer's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::Uri;

use crate::httpsec::body::standard::Spooler;
use crate::httpsec::outside::OuterHeaderRules;
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{
    BodyLimits, CertificateFetcher, Dialect, Error, ErrorKind, Group, Identity, PeerId, Protocol,
    Trust,
};

/// All that the builder methods of a client layer set.
///
/// Each such method changes a copy, so what must stay shared among the copies sits behind an `Arc`.
#[derive(Clone)]
pub(super) struct Settings {
    pub(super) protocol: Protocol,
    /// The layer's own identity, which can be replaced while it runs. A request may bring another.
    pub(super) identity: Arc<ArcSwap<Identity>>,
    /// Decides which responders are trusted, and for how long.
    pub(super) verifier: Arc<Verifier>,
    /// The only id that may answer at an origin which `expected_at` does not name.
    pub(super) expected: Option<PeerId>,
    pub(super) expected_at: Vec<ExpectedPeer>,
    pub(super) body_limits: BodyLimits,
    /// The threads that do the public-key work of handshakes.
    pub(super) workers: Workers,
    /// An arrangement that has been idle for this long is not used again.
    pub(super) idle_timeout: Duration,
    /// An arrangement of this age is not used again.
    pub(super) max_age: Duration,
    /// The limit on a handshake, including the wait for those of other calls.
    pub(super) initialization_timeout: Duration,
    /// Whether a request is sent again after a challenge even if it is not idempotent.
    pub(super) resends_all: bool,
    pub(super) standard: StandardSettings,
    pub(super) sealed: SealedSettings,
}

/// The only id that may answer at one origin.
#[derive(Clone)]
pub(super) struct ExpectedPeer {
    /// Without a port, it stands for every port of its host.
    pub(super) origin: Uri,
    pub(super) id: PeerId,
}

/// The settings and state that only HTTPsec/1.0 uses.
#[derive(Clone)]
pub(super) struct StandardSettings {
    /// Holds each body until its digest is known, within the layer's `body_limits`.
    pub(super) spooler: Arc<Spooler>,
    /// Fetches the certificates that responders name by URL. With `None`, none is fetched.
    pub(super) fetcher: Option<CertificateFetcher>,
    pub(super) dialect: Dialect,
    /// The key exchanges to offer, in order. If there is none, the dialect's defaults are offered.
    pub(super) groups: Vec<Group>,
    /// How many arrangements a pool may have, and so how many requests at once.
    pub(super) pool_size: usize,
    /// Whether request bodies are ciphered, and a plain response body refused.
    pub(super) ciphers: bool,
    /// Whether endless bodies and upgrades pass with only their heads authenticated.
    pub(super) allows_streams: bool,
}

/// The settings that only sealed HTTPsec uses.
#[derive(Clone)]
pub(super) struct SealedSettings {
    /// Which headers cross the seal, in either direction.
    pub(super) outer_header_rules: OuterHeaderRules,
    /// Whether a request with an `Idempotency-Key` counts as idempotent.
    pub(super) resends_with_key: bool,
}

impl Settings {
    /// The defaults.
    pub(super) fn new(identity: Identity, trust: Trust) -> Self {
        Self {
            protocol: identity.implied_protocol(),
            identity: Arc::new(ArcSwap::from_pointee(identity)),
            verifier: Arc::new(Verifier::new(trust)),
            expected: None,
            expected_at: Vec::new(),
            body_limits: BodyLimits::new(),
            workers: Workers::new(Workers::default_concurrency()),
            idle_timeout: Duration::from_secs(300),
            max_age: Duration::from_secs(3600),
            initialization_timeout: Duration::from_secs(30),
            resends_all: false,
            standard: StandardSettings {
                spooler: Arc::new(Spooler::new(BodyLimits::new())),
                fetcher: None,
                dialect: Dialect::Standard,
                groups: Vec::new(),
                pool_size: 64,
                ciphers: false,
                allows_streams: false,
            },
            sealed: SealedSettings {
                outer_header_rules: OuterHeaderRules::new(),
                resends_with_key: false,
            },
        }
    }

    /// Runs a handshake with `origin` within the time limit.
    pub(super) async fn limit_handshake<T>(
        &self,
        origin: &str,
        handshake: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let limit = self.initialization_timeout;
        tokio::time::timeout(limit, handshake).await.map_err(|_| {
            let message = format_args!(
                "initializing with {origin} took over {limit:?}; the request was not sent"
            );
            Error::new(ErrorKind::Timeout, message)
        })?
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("protocol", &self.protocol)
            .field("identity", &self.identity.load())
            .field("trust", &self.verifier)
            .field("cipher", &self.standard.ciphers)
            .finish_non_exhaustive()
    }
}
