use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use tower::Layer;

use super::HttpsecClient;
use super::requester::Requester;
use super::settings::Settings;
use crate::httpsec::body::Spooler;
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{BodyLimits, CertificateFetcher, Dialect, Group, Identity, PeerId, Trust};

/// Protects each request, and gives the caller only responses that have been verified.
///
/// It initializes before the first request to an origin, and keeps a pool of arrangements as a client keeps
/// connections. The response has the responder's [`Peer`](crate::Peer) in its extensions.
///
/// Clones of the layer, and the services that they make, share the pool and the trust. The layer sets no limit on the
/// wait for a response's head: put a timeout around it.
///
/// ```no_run
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use tower::{ServiceBuilder, ServiceExt};
/// use tower_httpsec::{HttpsecClientLayer, Identity, Trust};
///
/// # async fn run() -> Result<(), tower_httpsec::BoxError> {
/// let identity = Identity::from_files("bob.key", "bob.crt")?;
/// let client = ServiceBuilder::new()
///     .layer(HttpsecClientLayer::new(identity, Trust::from_path("alice.crt")?))
///     .service(Client::builder(TokioExecutor::new()).build_http());
///
/// let request = http::Request::post("http://127.0.0.1:3000/orders").body("two pears".to_owned())?;
/// let reply = client.oneshot(request).await?.into_body().bytes().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct HttpsecClientLayer(pub(super) Arc<Requester>);

impl HttpsecClientLayer {
    /// Calls as `identity`, and accepts the responders in `trust`.
    pub fn new(identity: Identity, trust: Trust) -> Self {
        Self::from_settings(Settings {
            identity,
            verifier: Arc::new(Verifier::new(trust)),
            expected: None,
            expected_at: Vec::new(),
            fetcher: None,
            spooler: Arc::new(Spooler::new(BodyLimits::new())),
            workers: Workers::new(Workers::default_concurrency()),
            dialect: Dialect::Standard,
            groups: Vec::new(),
            pool_size: 64,
            idle_timeout: Duration::from_secs(300),
            max_age: Duration::from_secs(3600),
            initialization_timeout: Duration::from_secs(30),
            ciphers: false,
            resends_all: false,
            allows_streams: false,
        })
    }

    /// Ciphers request bodies, asks for ciphered responses, and refuses a plain one.
    pub fn cipher(self, cipher: bool) -> Self {
        self.with(|settings| settings.ciphers = cipher)
    }

    /// Accepts only this id, at every origin that [`expect_peer_at`](Self::expect_peer_at) does not name.
    ///
    /// With no expectation, any pinned peer may answer at any origin, and a CA vouches only for the URL's host.
    pub fn expect_peer(self, id: PeerId) -> Self {
        self.with(|settings| settings.expected = Some(id))
    }

    /// Accepts only this id at the host and port of `origin`. With no port in it, every port of the host is meant.
    pub fn expect_peer_at(self, origin: Uri, id: PeerId) -> Self {
        self.with(|settings| settings.expected_at.push((origin, id)))
    }

    /// The dialect to speak. It is never chosen automatically.
    pub fn dialect(self, dialect: Dialect) -> Self {
        self.with(|settings| settings.dialect = dialect)
    }

    /// The groups to offer, each after a 400 to the one before. The one that worked is offered first from then on.
    ///
    /// The default is `x25519`, then `rfc3526#14`; in the Secarta dialect, `rfc3526#14` alone.
    pub fn groups(self, groups: impl IntoIterator<Item = Group>) -> Self {
        self.with(|settings| settings.groups = groups.into_iter().collect())
    }

    /// Fetches the certificates that responders name by URL. By default none is fetched.
    pub fn fetch_certificates(self, fetcher: CertificateFetcher) -> Self {
        self.with(|settings| settings.fetcher = Some(fetcher))
    }

    /// Sets how large and how slow bodies may be.
    pub fn body_limits(self, limits: BodyLimits) -> Self {
        self.with(|settings| settings.spooler = Arc::new(Spooler::new(limits)))
    }

    /// How many arrangements each origin may have, and so how many requests at once. More wait. The default is 64.
    pub fn pool_size(self, arrangements: usize) -> Self {
        self.with(|settings| settings.pool_size = arrangements)
    }

    /// How long an arrangement may be idle. Keep it below the responder's limit. The default is 5 minutes.
    pub fn pool_idle_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.idle_timeout = timeout)
    }

    /// How long an arrangement is used at most. Keep it below the responder's limit. The default is 1 hour.
    pub fn pool_max_age(self, age: Duration) -> Self {
        self.with(|settings| settings.max_age = age)
    }

    /// How long an initialization may take. The default is 30 s.
    pub fn initialization_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.initialization_timeout = timeout)
    }

    /// Resends every request after a challenge, and not only [`Idempotent`](super::Idempotent) ones.
    ///
    /// A challenge is not authenticated, so anyone on the path can then make a POST run three times.
    pub fn dangerous_resend_any_method(self, resend: bool) -> Self {
        self.with(|settings| settings.resends_all = resend)
    }

    /// Sends and accepts endless bodies and protocol upgrades with only their heads authenticated.
    ///
    /// The responder must allow them too. Such a response has
    /// [`UnauthenticatedBody`](crate::httpsec::UnauthenticatedBody) in its extensions. They cannot be ciphered.
    pub fn dangerous_allow_unauthenticated_streams(self, allow: bool) -> Self {
        self.with(|settings| settings.allows_streams = allow)
    }

    /// Replaces the trust while running. No further request goes to a responder that it no longer has.
    pub fn replace_trust(&self, trust: Trust) {
        self.0.settings.verifier.replace(trust);
    }

    /// Arrangements made under other settings are not carried over.
    fn with(self, change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = self.0.settings.clone();
        change(&mut settings);
        Self::from_settings(settings)
    }

    fn from_settings(settings: Settings) -> Self {
        Self(Arc::new(Requester::new(settings)))
    }
}

impl<S> Layer<S> for HttpsecClientLayer {
    type Service = HttpsecClient<S>;

    fn layer(&self, inner: S) -> HttpsecClient<S> {
        HttpsecClient { inner, requester: self.0.clone() }
    }
}

impl fmt::Debug for HttpsecClientLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpsecClientLayer").field(&self.0).finish()
    }
}
