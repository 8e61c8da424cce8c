//! The layer and its settings.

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
/// URL in `Location` adds its own. Nothing beneath it may decompress, since a hash is of the
/// bytes as they came. Requests with no crypto URL pass through untouched.
///
/// A request with a pin fails before it is sent, unless you [`enforce_pins`](Self::enforce_pins).
#[derive(Clone, Debug)]
#[must_use]
pub struct CryptoUrlVerifyLayer(pub(super) Arc<Settings>);

/// What a layer shares with its services. The layer's methods describe each setting.
#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) profile: Profile,
    pub(super) requires_crypto_data: bool,
    /// The clients for requests that have a pin. Without them such a request is refused.
    pub(super) pinned: Option<Arc<PinnedClients>>,
    pub(super) max_redirects: usize,
    /// Whether a hashed body is held until all of it has passed. The fields below apply only to
    /// held bodies.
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

    /// Sets which types of crypto data are checked, required or ignored.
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

    /// Returns a response with a content hash only once its whole body has passed. A body of over
    /// 2 MiB waits in an unnamed temporary file.
    pub fn verify_before_release(self, hold: bool) -> Self {
        self.with(|settings| settings.holds = hold)
    }

    /// The largest body that is held before release. The default is 4 GiB. A streamed body has no
    /// limit.
    pub fn max_size(self, bytes: u64) -> Self {
        self.with(|settings| settings.max_size = bytes)
    }

    /// How long each 16 KiB of a held body may take to arrive. The default is 30 s.
    pub fn stall_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.stall_timeout = timeout)
    }

    /// Where held bodies wait. The default is [`std::env::temp_dir`].
    pub fn spool_dir(self, dir: impl Into<PathBuf>) -> Self {
        self.with(|settings| settings.spool_dir = Some(dir.into()))
    }

    /// Changes the settings of this layer alone. Its clones and its services keep theirs.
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
