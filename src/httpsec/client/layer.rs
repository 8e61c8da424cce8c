//! The client layer and its builder methods.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, Uri};
use tower::Layer;

use super::HttpsecClient;
use super::requester::Requester;
use super::settings::{ExpectedPeer, Settings};
use crate::httpsec::body::standard::Spooler;
use crate::httpsec::{
    BodyLimits, CertificateFetcher, Dialect, Error, Group, Identity, PeerId, Protocol, Trust,
};

/// Protects each request, and gives the caller only responses that have been verified.
///
/// It speaks [sealed](Self::sealed) HTTPsec or [HTTPsec/1.0](Self::new), and never falls back. It
/// shakes hands before the first request to an origin, and keeps arrangements as a client keeps
/// connections. The response has the responder's [`Peer`](crate::Peer) in its extensions.
///
/// Clones of the layer, and the services that they make, share the pool and the trust. The layer
/// sets no limit on the wait for a response's head: put a timeout around it.
///
/// ```no_run
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use tower::{ServiceBuilder, ServiceExt};
/// use tower_httpsec::{HttpsecClientLayer, Identity, Trust};
///
/// # async fn run() -> Result<(), tower_httpsec::BoxError> {
/// let identity = Identity::from_files("bob.key", "bob.crt")?;
/// let client = ServiceBuilder::new()
///     .layer(HttpsecClientLayer::sealed(identity, Trust::from_path("alice.crt")?))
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
    /// Calls as `identity`, and accepts the responders in `trust`, in sealed HTTPsec.
    pub fn sealed(identity: Identity, trust: Trust) -> Self {
        Self::new(identity, trust).with(|settings| settings.protocol = Protocol::Sealed)
    }

    /// Calls as `identity`, and accepts the responders in `trust`, in HTTPsec/1.0. With a key that
    /// is not RSA, it is [`sealed`](Self::sealed).
    pub fn new(identity: Identity, trust: Trust) -> Self {
        Self::from_settings(Settings::new(identity, trust))
    }

    /// The headers of a sealed request that are also sent in the clear, on offers too, for a proxy
    /// or a layer beneath.
    ///
    /// They replace the default: `User-Agent`, `traceparent`, `tracestate` and `grpc-timeout`.
    /// Headers that describe the outer message, such as `Content-Type` and `Cache-Control`, are
    /// never copied.
    pub fn copy_outside(self, names: impl IntoIterator<Item = HeaderName>) -> Self {
        self.with(|settings| settings.sealed.outer_header_rules.set_copied(names))
    }

    /// The headers of a sealed response that the caller gets from outside the seal, such as a
    /// proxy's request id. By default there is none.
    ///
    /// Nothing authenticates them. Sealed headers of these names are dropped, whether or not an
    /// outer one came. Headers that describe the outer message are never taken.
    pub fn take_from_outside(self, names: impl IntoIterator<Item = HeaderName>) -> Self {
        self.with(|settings| settings.sealed.outer_header_rules.set_taken(names))
    }

    /// Counts a sealed request with an `Idempotency-Key` as [`Idempotent`](super::Idempotent). Turn
    /// it on only if the application honours that header.
    ///
    /// It has no effect on HTTPsec/1.0, where anyone on the path could change the key.
    pub fn resend_with_idempotency_key(self, resend: bool) -> Self {
        self.with(|settings| settings.sealed.resends_with_key = resend)
    }

    /// Ciphers request bodies, asks for ciphered responses, and refuses a plain one.
    ///
    /// It has no meaning when sealed, where everything is encrypted.
    pub fn cipher(self, cipher: bool) -> Self {
        self.with(|settings| settings.standard.ciphers = cipher)
    }

    /// Accepts only this id, at every origin that [`expect_peer_at`](Self::expect_peer_at) does not
    /// name.
    ///
    /// With no expectation, any pinned peer may answer at any origin, and a CA vouches only for the
    /// URL's host.
    pub fn expect_peer(self, id: PeerId) -> Self {
        self.with(|settings| settings.expected = Some(id))
    }

    /// Accepts only this id at the host and port of `origin`. With no port in it, every port of the
    /// host is meant.
    pub fn expect_peer_at(self, origin: Uri, id: PeerId) -> Self {
        self.with(|settings| settings.expected_at.push(ExpectedPeer { origin, id }))
    }

    /// The dialect to speak. It is never chosen automatically.
    ///
    /// It has no meaning when sealed.
    pub fn dialect(self, dialect: Dialect) -> Self {
        self.with(|settings| settings.standard.dialect = dialect)
    }

    /// The key exchange groups to offer. If the responder answers one with 400, the next is
    /// offered. The one that worked is offered first from then on.
    ///
    /// The default is `x25519`, then `rfc3526#14`; in the Secarta dialect, `rfc3526#14` alone.
    ///
    /// It has no meaning when sealed, which has one key exchange.
    pub fn groups(self, groups: impl IntoIterator<Item = Group>) -> Self {
        self.with(|settings| settings.standard.groups = groups.into_iter().collect())
    }

    /// Fetches the certificates that responders name by URL. By default none is fetched.
    ///
    /// It has no meaning when sealed, where each end presents its chain.
    pub fn fetch_certificates(self, fetcher: CertificateFetcher) -> Self {
        self.with(|settings| settings.standard.fetcher = Some(fetcher))
    }

    /// Sets how large and how slow bodies may be.
    pub fn body_limits(self, limits: BodyLimits) -> Self {
        self.with(|settings| {
            settings.standard.spooler = Arc::new(Spooler::new(limits.clone()));
            settings.body_limits = limits;
        })
    }

    /// How many arrangements each origin may have, and so how many requests at once. Further
    /// requests wait. The default is 64.
    ///
    /// It has no meaning when sealed, where one arrangement carries 1,024 calls at once.
    pub fn pool_size(self, arrangements: usize) -> Self {
        self.with(|settings| settings.standard.pool_size = arrangements)
    }

    /// How long an arrangement may be idle. Keep it below the responder's limit. The default is 5
    /// minutes.
    pub fn pool_idle_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.idle_timeout = timeout)
    }

    /// How long an arrangement is used at most. Keep it below the responder's limit. The default is
    /// 1 hour.
    pub fn pool_max_age(self, age: Duration) -> Self {
        self.with(|settings| settings.max_age = age)
    }

    /// How long an initialization may take. The default is 30 s.
    pub fn initialization_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.initialization_timeout = timeout)
    }

    /// Resends every request after a challenge, and not only [`Idempotent`](super::Idempotent)
    /// ones.
    ///
    /// A challenge is not authenticated, so anyone on the path can then make a POST run three
    /// times.
    pub fn dangerous_resend_any_method(self, resend: bool) -> Self {
        self.with(|settings| settings.resends_all = resend)
    }

    /// Sends and accepts endless bodies and protocol upgrades with only their heads authenticated.
    ///
    /// The responder must allow them too. Such a response has
    /// [`UnauthenticatedBody`](crate::httpsec::UnauthenticatedBody) in its extensions. They cannot
    /// be ciphered.
    ///
    /// It has no meaning when sealed, where every stream is authenticated and upgrades are refused.
    pub fn dangerous_allow_unauthenticated_streams(self, allow: bool) -> Self {
        self.with(|settings| settings.standard.allows_streams = allow)
    }

    /// Replaces the trust while running. No further request goes to a responder that it no longer
    /// has, and the bodies and upgraded connections that are open with that responder are cut.
    pub fn replace_trust(&self, trust: Trust) {
        self.0.settings.verifier.replace(trust);
    }

    /// Replaces the layer's own identity while running. Calls that have begun go on, and later ones
    /// shake hands anew.
    ///
    /// It never changes the protocol: a layer of HTTPsec/1.0 refuses a key that is not RSA.
    pub fn replace_identity(&self, identity: Identity) -> Result<(), Error> {
        if self.protocol() == Protocol::Standard {
            identity.check_for_standard()?;
        }
        let old = self.0.settings.identity.swap(Arc::new(identity.clone()));
        if !old.is_same(&identity) {
            self.0.forget(&old);
        }
        Ok(())
    }

    /// The protocol that the layer was made for.
    pub fn protocol(&self) -> Protocol {
        self.0.settings.protocol
    }

    /// A layer with changed settings. It starts with no arrangement, since those that were made
    /// under the old settings may not be fit for the new.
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
        HttpsecClient {
            inner,
            requester: self.0.clone(),
        }
    }
}

impl fmt::Debug for HttpsecClientLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpsecClientLayer").field(&self.0).finish()
    }
}
