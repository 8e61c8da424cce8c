use std::fmt;
use std::sync::Arc;

use http::request::Parts;
use tokio::sync::Semaphore;
use tower::Layer;

use super::HttpsecServer;
use super::settings::Responder;
use crate::httpsec::body::Spooler;
use crate::httpsec::tokens::{MemoryTokenStore, TokenLimits, TokenStore, Tokens};
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{BodyLimits, CertificateFetcher, Error, Group, Identity, PeerId, PublicUrl, Trust};

/// Lets a request through only when its MAC, count, URL and digest have passed, and protects the response.
///
/// The inner service gets the plain body, and the [`Peer`](crate::Peer) in the request's extensions. A refused
/// request gets a response with a [`Rejection`](super::Rejection) in its extensions.
///
/// Clones of the layer, and the services that they make, share tokens and trust. Configure it first, then keep a
/// clone to [`replace_trust`](Self::replace_trust) or [`end_tokens`](Self::end_tokens).
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_httpsec::{HttpsecServerLayer, Identity, Peer, Trust};
///
/// let identity = Identity::from_files("tests/vectors/alice.key", "tests/vectors/alice.crt")?;
/// let auth = HttpsecServerLayer::new(identity, Trust::from_path("tests/vectors/bob.crt")?);
/// let app: Router = Router::new()
///     .route("/", get(|peer: Peer| async move { format!("hello {}", peer.id()) }))
///     .layer(auth);
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct HttpsecServerLayer(Arc<Responder>);

impl HttpsecServerLayer {
    /// Answers as `identity`, to the peers in `trust`.
    pub fn new(identity: Identity, trust: Trust) -> Self {
        Self(Arc::new(Responder {
            protocol: crate::httpsec::Protocol::Standard,
            identity: Arc::new(arc_swap::ArcSwap::from_pointee(identity)),
            crossing: crate::httpsec::outside::Crossing::new(),
            allows_standard: false,
            choose_identity: None,
            verifier: Arc::new(Verifier::new(trust)),
            fetcher: None,
            tokens: Tokens::Memory(MemoryTokenStore::new(TokenLimits::new())),
            spooler: Arc::new(Spooler::new(BodyLimits::new())),
            workers: Workers::new(Workers::default_concurrency()),
            queue: Arc::new(Semaphore::new(256)),
            groups: vec![Group::X25519, Group::Modp14, Group::Modp15, Group::Modp16],
            public_urls: Vec::new(),
            is_optional: false,
            requires_cipher: false,
            allows_secarta: false,
            allows_streams: false,
            flushes: false,
        }))
    }

    /// Lets requests with no HTTPsec header through, with no `Peer`. An invalid header is still refused.
    ///
    /// Anyone on the path can remove the header, so treat such a request as a stranger's.
    pub fn optional(self, optional: bool) -> Self {
        self.with(|responder| responder.is_optional = optional)
    }

    /// Ciphers every response, and refuses a plain request body with 415. By default the requester decides.
    pub fn require_cipher(self, require: bool) -> Self {
        self.with(|responder| responder.requires_cipher = require)
    }

    /// Also speaks [`Dialect::Secarta`](crate::httpsec::Dialect::Secarta), to requesters that do.
    pub fn allow_secarta(self, allow: bool) -> Self {
        self.with(|responder| responder.allows_secarta = allow)
    }

    /// The groups that are accepted. The default leaves out 17 and 18, which let a stranger spend tens of
    /// milliseconds of your time with each request.
    pub fn groups(self, groups: impl IntoIterator<Item = Group>) -> Self {
        self.with(|responder| responder.groups = groups.into_iter().collect())
    }

    /// Adds a URL at which a proxy publishes this service. Once there is one, requests must be signed for one.
    pub fn public_url(self, url: PublicUrl) -> Self {
        self.with(|responder| responder.public_urls.push(url))
    }

    /// Chooses the identity for each request, such as by its host. `None` means the layer's own.
    ///
    /// A token works only for requests that choose the id it was made under. Choose by the URL and the host: no
    /// other part of the request is authenticated.
    pub fn identity_for(self, choose: impl Fn(&Parts) -> Option<Identity> + Send + Sync + 'static) -> Self {
        self.with(|responder| responder.choose_identity = Some(Arc::new(choose)))
    }

    /// Fetches the certificates that requesters name by URL. By default none is fetched.
    pub fn fetch_certificates(self, fetcher: CertificateFetcher) -> Self {
        self.with(|responder| responder.fetcher = Some(fetcher))
    }

    /// Sets how large and how slow bodies may be.
    pub fn body_limits(self, limits: BodyLimits) -> Self {
        self.with(|responder| responder.spooler = Arc::new(Spooler::new(limits)))
    }

    /// Keeps tokens in memory, within `limits`. This replaces a [`token_store`](Self::token_store).
    pub fn token_limits(self, limits: TokenLimits) -> Self {
        self.with(|responder| responder.tokens = Tokens::Memory(MemoryTokenStore::new(limits)))
    }

    /// Keeps tokens in `store`, which has its own limits.
    pub fn token_store(self, store: impl TokenStore) -> Self {
        self.with(|responder| responder.tokens = Tokens::Custom(Arc::new(store)))
    }

    /// How many threads do public-key work at once. The default is half the cores.
    pub fn initialization_concurrency(self, threads: usize) -> Self {
        self.with(|responder| responder.workers = Workers::new(threads))
    }

    /// How many initializations may be running or waiting. More get 503. The default is 256.
    pub fn initialization_queue(self, len: usize) -> Self {
        self.with(|responder| responder.queue = Arc::new(Semaphore::new(len.min(Semaphore::MAX_PERMITS))))
    }

    /// Ends a token when a request that names it fails, as section 7.3 suggests.
    ///
    /// It is off by default: tokens travel in the clear, so any observer could end them all.
    pub fn flush_on_failure(self, flush: bool) -> Self {
        self.with(|responder| responder.flushes = flush)
    }

    /// Lets endless bodies and protocol upgrades through with only their heads authenticated.
    ///
    /// The requester must allow them too. Such a request has
    /// [`UnauthenticatedBody`](crate::httpsec::UnauthenticatedBody) in its extensions. They cannot be ciphered.
    pub fn dangerous_allow_unauthenticated_streams(self, allow: bool) -> Self {
        self.with(|responder| responder.allows_streams = allow)
    }

    /// Replaces the trust while running. The tokens of a peer that it no longer has stop working at once.
    pub fn replace_trust(&self, trust: Trust) {
        self.0.verifier.replace(trust);
    }

    /// Ends every token of `peer`. While it is still trusted, it can initialize again.
    pub async fn end_tokens(&self, peer: &PeerId) -> Result<(), Error> {
        self.0.tokens.remove_peer(peer).await
    }

    fn with(mut self, change: impl FnOnce(&mut Responder)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl<S> Layer<S> for HttpsecServerLayer {
    type Service = HttpsecServer<S>;

    fn layer(&self, inner: S) -> HttpsecServer<S> {
        HttpsecServer { inner, responder: self.0.clone() }
    }
}

impl fmt::Debug for HttpsecServerLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpsecServerLayer").field(&self.0).finish()
    }
}
