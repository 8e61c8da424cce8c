//! The server layer and its settings.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tower::Layer;

use super::TlsUpgrade;
use super::identities::Identities;
use crate::httpsy::Redirectory;
use crate::pki::Credentials;

/// Answers the upgrade to TLS, and serves the inner service inside it, over HTTP/1.1 or HTTP/2.
///
/// Requests that came over TLS have [`Secured`](super::Secured) in their extensions, beside those
/// of the connection, such as axum's `ConnectInfo`. Cleartext requests get 426.
///
/// The server must support upgrades. `axum::serve` does, and so does a hyper connection that is
/// served `with_upgrades`. The server loses sight of a connection once it is upgraded, so after the
/// server's own graceful shutdown, call [`shutdown`](Self::shutdown).
///
/// # Panics
///
/// It panics if it is given to axum's `Router::layer`, which would wrap each route separately. Use
/// `wrap` instead.
#[derive(Clone, Debug)]
#[must_use]
pub struct TlsUpgradeLayer(Arc<Settings>);

/// What a layer shares with its services and their connections.
#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) identities: Arc<Identities>,
    pub(super) redirectory: Redirectory,
    pub(super) allows_cleartext: bool,
    /// One permit for each TLS handshake that may be under way.
    pub(super) handshakes: Arc<Semaphore>,
    pub(super) handshake_timeout: Duration,
    pub(super) idle_timeout: Duration,
    /// Turns true at shutdown. Each connection holds a receiver, so the channel closes when the
    /// last connection has ended.
    pub(super) stopping: watch::Sender<bool>,
}

impl TlsUpgradeLayer {
    /// Serves with an RSA, ECDSA or Ed25519 key, under its key-id and those of the issuers in its
    /// chain.
    ///
    /// This is the default identity, for clients that name no key-id.
    pub fn new(credentials: Credentials) -> Self {
        Self(Arc::new(Settings {
            identities: Arc::new(Identities::new(credentials)),
            redirectory: Redirectory::new(),
            allows_cleartext: false,
            handshakes: Arc::new(Semaphore::new(1024)),
            handshake_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(120),
            stopping: watch::Sender::new(false),
        }))
    }

    /// Adds an identity. An upgrade request gets the first identity that holds its key-id.
    pub fn identity(self, credentials: Credentials) -> Self {
        self.with(|settings| settings.identities = Arc::new(settings.identities.and(credentials)))
    }

    /// Lets `redirectory` answer for the key-ids that no identity holds. By default they get 404.
    pub fn redirectory(self, redirectory: Redirectory) -> Self {
        self.with(|settings| settings.redirectory = redirectory)
    }

    /// Passes cleartext requests to the inner service too, with no `Secured`.
    pub fn allow_cleartext(self, allow: bool) -> Self {
        self.with(|settings| settings.allows_cleartext = allow)
    }

    /// How many handshakes may be under way. More upgrades get 503. The default is 1,024.
    pub fn max_handshakes(self, handshakes: usize) -> Self {
        let permits = handshakes.min(Semaphore::MAX_PERMITS);
        self.with(|settings| settings.handshakes = Arc::new(Semaphore::new(permits)))
    }

    /// How long a handshake may take. The default is 10 s.
    pub fn handshake_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.handshake_timeout = timeout)
    }

    /// How long a connection may have no request, or may refuse to read a response. The default is
    /// 2 minutes.
    pub fn idle_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.idle_timeout = timeout)
    }

    /// Puts the whole of `router` behind this layer, ready for `axum::serve`. Routes that are added
    /// to the result are outside the layer.
    #[cfg(feature = "axum")]
    pub fn wrap(&self, router: axum::Router) -> axum::Router {
        // Giving the state turns the handlers into services once, and not for each request.
        axum::Router::new().fallback_service(self.layer(router.with_state::<()>(())))
    }

    /// Replaces every identity while running, as when a short-lived leaf is renewed. Open
    /// connections stay.
    pub fn replace_identities(
        &self,
        default: Credentials,
        others: impl IntoIterator<Item = Credentials>,
    ) {
        self.0
            .identities
            .replace([default].into_iter().chain(others));
    }

    /// Refuses new upgrades, lets running requests finish, and returns once every connection has
    /// closed.
    pub async fn shutdown(&self) {
        self.0.stopping.send_replace(true);
        self.0.stopping.closed().await;
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl<S: 'static> Layer<S> for TlsUpgradeLayer {
    type Service = TlsUpgrade<S>;

    fn layer(&self, inner: S) -> TlsUpgrade<S> {
        // Around a single route, the layer would send every request inside TLS to the route that
        // took the upgrade, which is the fallback.
        #[cfg(feature = "axum")]
        assert!(
            !(&inner as &dyn std::any::Any).is::<axum::routing::Route>(),
            "TlsUpgradeLayer must wrap the whole router: write `layer.wrap(router)` and not `router.layer(layer)`",
        );
        TlsUpgrade {
            inner,
            settings: self.0.clone(),
        }
    }
}
