//! A client layer's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;

use crate::httpsec::body::Spooler;
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{CertificateFetcher, Dialect, Group, Identity, PeerId};

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) identity: Identity,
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
    pub(super) ciphers: bool,
    pub(super) resends_all: bool,
    pub(super) allows_streams: bool,
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { identity, verifier, ciphers, .. } = self;
        f.debug_struct("Settings")
            .field("identity", identity)
            .field("trust", verifier)
            .field("cipher", ciphers)
            .finish_non_exhaustive()
    }
}
