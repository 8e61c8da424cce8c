use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tower::Layer;

use super::CryptoUrlVerify;
use crate::crypto_url::pins::PinnedClients;
use crate::crypto_url::{Pinning, Profile};

/// Checks the [`CryptoUrl`](crate::crypto_url::CryptoUrl) in a request's extensions against its
/// response.
///
/// It follows the redirects of such requests itself: every check holds at each hop, and a `crypto:`
/// URL in `Location` adds its own. Nothing beneath it may decompress. Other requests pass through
/// untouched.
///
/// A request with a pin fails before it is sent, unless you [`enforce_pins`](Self::enforce_pins).
#[derive(Clone, Debug)]
#[must_use]
pub struct CryptoUrlVerifyLayer(pub(super) Arc<Settings>);

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) profile: Profile,
    pub(super) requires_crypto_data: bool,
    pub(super) pinned: Option<Arc<PinnedClients>>,
    pub(super) max_redirects: usize,
    pub(super) holds: bool,
    pub(super) max_size: u64,
    pub(super) stall_timeout: Duration,
    pub(super) spool_dir: Option<PathBuf>,
}

impl CryptoUrlVerifyLayer {
    /// The default profile, with bodies checked as they stream.
    pub fn new() -> Self {
        Self(Arc::new(Settings {
            profile: Profile::new(),
            requires_crypto_data: false,
            pinned: None,
            max_redirects: 10,
            holds: false,
            max_size: 4 << 30,
            stall_timeout: Duration::from_secs(30),
            spool_dir: None,
        }))
    }

    /// Which types are checked, required or ignored.
    pub fn profile(self, profile: Profile) -> Self {
        self.with(|settings| settings.profile = profile)
    }

    /// Refuses requests that carry no crypto URL.
    pub fn require_crypto_data(self, require: bool) -> Self {
        self.with(|settings| settings.requires_crypto_data = require)
    }

    /// Sends requests that have a pin over connections of the layer's own, and not through the
    /// inner service.
    pub fn enforce_pins(self, pinning: Pinning) -> Self {
        self.with(|settings| settings.pinned = Some(Arc::new(PinnedClients::new(pinning))))
    }

    /// How many redirects are followed. The default is 10.
    pub fn max_redirects(self, redirects: usize) -> Self {
        self.with(|settings| settings.max_redirects = redirects)
    }

    /// Returns a hashed response only once all of it has passed. Past 2 MiB it waits in an unnamed
    /// temporary file.
    pub fn verify_before_release(self, hold: bool) -> Self {
        self.with(|settings| settings.holds = hold)
    }

    /// The largest body that is held before release. The default is 4 GiB. A streamed body has no
    /// limit.
    pub fn max_size(self, bytes: u64) -> Self {
        self.with(|settings| settings.max_size = bytes)
    }

    /// How long each 16 KiB of a held body may take. The default is 30 s.
    pub fn stall_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.stall_timeout = timeout)
    }

    /// Where held bodies wait. The default is [`std::env::temp_dir`].
    pub fn spool_dir(self, dir: impl Into<PathBuf>) -> Self {
        self.with(|settings| settings.spool_dir = Some(dir.into()))
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl Default for CryptoUrlVerifyLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for CryptoUrlVerifyLayer {
    type Service = CryptoUrlVerify<S>;

    fn layer(&self, inner: S) -> CryptoUrlVerify<S> {
        CryptoUrlVerify {
            inner,
            settings: self.0.clone(),
        }
    }
}
