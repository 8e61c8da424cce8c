//! The layer: its builder methods, and those that act on it while it runs.

use std::fmt;
use std::sync::Arc;

use http::HeaderName;
use http::request::Parts;
use tokio::sync::Semaphore;
use tower::Layer;

use super::HttpsecServer;
use super::settings::Responder;
use crate::httpsec::body::standard::Spooler;
use crate::httpsec::tokens::{MemoryTokenStore, TokenLimits, TokenStore, Tokens};
use crate::httpsec::workers::Workers;
use crate::httpsec::{
    BodyLimits, CertificateFetcher, Error, ErrorKind, Group, IdPattern, Identity, PeerId, Protocol,
    PublicUrl, Trust,
};

/// Lets a request through only if it comes from a trusted peer, is unchanged and is not a replay,
/// and protects the response.
///
/// It speaks [sealed](Self::sealed) HTTPsec or [HTTPsec/1.0](Self::new).
///
/// The inner service gets the plain body, and the [`Peer`](crate::Peer) in the request's
/// extensions. A refused request gets a response with a [`Rejection`](super::Rejection) in its
/// extensions.
///
/// Clones of the layer, and the services that they make, share tokens and trust. Configure it
/// first, then keep a clone to [`replace_trust`](Self::replace_trust) or
/// [`end_tokens`](Self::end_tokens).
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_httpsec::{HttpsecServerLayer, Identity, Peer, Trust};
///
/// let identity = Identity::from_files("tests/vectors/alice.key", "tests/vectors/alice.crt")?;
/// let auth = HttpsecServerLayer::sealed(identity, Trust::from_path("tests/vectors/bob.crt")?);
/// let app: Router = Router::new()
///     .route("/", get(|peer: Peer| async move { format!("hello {}", peer.id()) }))
///     .layer(auth);
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct HttpsecServerLayer(Arc<Responder>);

impl HttpsecServerLayer {
    /// Answers as `identity`, to the peers in `trust`, in sealed HTTPsec.
    pub fn sealed(identity: Identity, trust: Trust) -> Self {
        Self::new(identity, trust).with(|responder| responder.protocol = Protocol::Sealed)
    }

    /// Answers as `identity`, to the peers in `trust`, in HTTPsec/1.0. That protocol needs an RSA
    /// key, so with any other key this is the same as [`sealed`](Self::sealed).
    pub fn new(identity: Identity, trust: Trust) -> Self {
        Self(Arc::new(Responder::new(identity, trust)))
    }

    /// Lets a sealed layer take HTTPsec/1.0 as well, for a migration. That needs an RSA key.
    ///
    /// Most headers of an HTTPsec/1.0 request can be forged.
    /// [`Peer::protocol`](crate::Peer::protocol) tells a handler which protocol a request came in.
    pub fn allow_standard(self, allow: bool) -> Self {
        self.with(|responder| responder.allows_standard = allow)
    }

    /// Admits only the trusted peers whose id matches one of `patterns`. The others get a protected
    /// 403, whatever tokens they have. An [`optional`](Self::optional) layer still lets strangers
    /// through, with no `Peer`.
    ///
    /// It fails for a trust that lets peers choose their own ids, which trust on first use and a
    /// lone bare key do. If [`replace_trust`](Self::replace_trust) brings such a trust later, every
    /// peer gets 403.
    ///
    /// ```no_run
    /// # use tower_httpsec::{HttpsecServerLayer, Identity, Trust, pki::Roots};
    /// # let identity = Identity::from_files("alice.key", "alice.crt")?;
    /// let auth = HttpsecServerLayer::sealed(identity, Trust::ca(Roots::from_path("ca.crt")?))
    ///     .allow_only(["*.example.com".parse()?, "spiffe://prod/*".parse()?])?;
    /// # Ok::<(), tower_httpsec::BoxError>(())
    /// ```
    pub fn allow_only(self, patterns: impl IntoIterator<Item = IdPattern>) -> Result<Self, Error> {
        self.0.verifier.check_binds_ids()?;
        Ok(self.with(|responder| responder.allowed = Some(patterns.into_iter().collect())))
    }

    /// The headers of a sealed response that are also sent in the clear, for a proxy or an outer
    /// layer.
    ///
    /// They replace the default: `User-Agent`, `traceparent`, `tracestate` and `grpc-timeout`.
    /// Headers that describe the outer message, such as `Content-Type` and `Cache-Control`, are
    /// never copied.
    pub fn copy_outside(self, names: impl IntoIterator<Item = HeaderName>) -> Self {
        self.with(|responder| responder.sealed.outer_header_rules.set_copied(names))
    }

    /// The headers of a sealed request that the application gets from outside the seal, such as a
    /// proxy's `X-Forwarded-For`. By default there is none.
    ///
    /// Nothing authenticates them. Sealed headers of these names are dropped, whether or not an
    /// outer one came. `Host` and the headers that describe the outer message are never taken.
    pub fn take_from_outside(self, names: impl IntoIterator<Item = HeaderName>) -> Self {
        self.with(|responder| responder.sealed.outer_header_rules.set_taken(names))
    }

    /// Lets requests with no HTTPsec header through, with no `Peer`. An invalid header is still
    /// refused.
    ///
    /// Anyone on the path can remove the header, so treat such a request as a stranger's.
    pub fn optional(self, optional: bool) -> Self {
        self.with(|responder| responder.is_optional = optional)
    }

    /// Ciphers every response, and refuses a plain request body with 415. By default the requester
    /// decides.
    ///
    /// It has no meaning when sealed, where everything is encrypted.
    pub fn require_cipher(self, require: bool) -> Self {
        self.with(|responder| responder.standard.requires_cipher = require)
    }

    /// Also speaks [`Dialect::Secarta`](crate::httpsec::Dialect::Secarta), to requesters that do.
    ///
    /// It has no meaning when sealed.
    pub fn allow_secarta(self, allow: bool) -> Self {
        self.with(|responder| responder.standard.allows_secarta = allow)
    }

    /// The key exchange groups that are accepted. The default leaves out MODP groups 17 and 18,
    /// which let a stranger spend tens of milliseconds of your time with each request.
    ///
    /// It has no meaning when sealed, which has one key exchange.
    pub fn groups(self, groups: impl IntoIterator<Item = Group>) -> Self {
        self.with(|responder| responder.standard.groups = groups.into_iter().collect())
    }

    /// Adds a URL at which a proxy publishes this service. Once any has been added, a request must
    /// be signed for one of these URLs, and its own host does not count.
    pub fn public_url(self, url: PublicUrl) -> Self {
        self.with(|responder| responder.public_urls.push(url))
    }

    /// Chooses the identity for each request, such as by its host. `None` means the layer's own.
    ///
    /// A token works only for requests for which `choose` gives the id that the token was made
    /// under. Choose by the URL and the host: no other part of the request is authenticated. When
    /// sealed, `choose` sees the outer host and path of a handshake and the sealed ones of a
    /// request, and must give the same identity for both.
    pub fn identity_for(
        self,
        choose: impl Fn(&Parts) -> Option<Identity> + Send + Sync + 'static,
    ) -> Self {
        self.with(|responder| responder.choose_identity = Some(Arc::new(choose)))
    }

    /// Fetches the certificates that requesters name by URL. By default none is fetched.
    ///
    /// It has no meaning when sealed, where each end presents its chain.
    pub fn fetch_certificates(self, fetcher: CertificateFetcher) -> Self {
        self.with(|responder| responder.standard.fetcher = Some(fetcher))
    }

    /// Sets how large and how slow bodies may be.
    pub fn body_limits(self, limits: BodyLimits) -> Self {
        self.with(|responder| {
            responder.body_limits = limits.clone();
            responder.standard.spooler = Arc::new(Spooler::new(limits));
        })
    }

    /// Keeps tokens in memory, within `limits`. This replaces a [`token_store`](Self::token_store).
    pub fn token_limits(self, limits: TokenLimits) -> Self {
        self.with(|responder| responder.tokens = Tokens::Memory(MemoryTokenStore::new(limits)))
    }

    /// Keeps tokens in `store`, which has its own limits.
    pub fn token_store(self, store: impl TokenStore) -> Self {
        self.with(|responder| responder.tokens = Tokens::new(store))
    }

    /// How many threads do public-key work at once. The default is half the cores.
    ///
    /// While all are busy, a thread rests after each short job, as with an Ed25519 or P-256 key, to
    /// make up for the HTTP around it. Raise this to take in a crowd of new peers sooner, at the
    /// cost of those that are working.
    pub fn initialization_concurrency(self, threads: usize) -> Self {
        self.with(|responder| responder.workers = Workers::new(threads))
    }

    /// How many initializations may be running or waiting. More get 503. The default is 256.
    pub fn initialization_queue(self, len: usize) -> Self {
        self.with(|responder| {
            let permits = len.min(Semaphore::MAX_PERMITS);
            responder.handshake_queue = Arc::new(Semaphore::new(permits));
        })
    }

    /// Ends a token when a request that names it fails, as section 7.3 of HTTPsec/1.0 suggests.
    ///
    /// It is off by default: tokens travel in the clear, so any observer could end them all. It has
    /// no meaning when sealed.
    pub fn flush_on_failure(self, flush: bool) -> Self {
        self.with(|responder| responder.standard.flushes_on_failure = flush)
    }

    /// Lets endless bodies and protocol upgrades through with only their heads authenticated.
    ///
    /// The requester must allow them too. Such a request has
    /// [`UnauthenticatedBody`](crate::httpsec::UnauthenticatedBody) in its extensions. These
    /// bodies and connections cannot be ciphered.
    ///
    /// It has no meaning when sealed, where every stream is authenticated and upgrades are refused.
    pub fn dangerous_allow_unauthenticated_streams(self, allow: bool) -> Self {
        self.with(|responder| responder.standard.allows_streams = allow)
    }

    /// Replaces the trust while running. If the new trust lacks a peer, that peer's tokens stop
    /// working at once, and its open requests, responses and upgraded connections are cut. Those of
    /// other peers go on.
    ///
    /// A running handler is not cancelled. Its request's body fails if it is still arriving, and
    /// its response is discarded.
    pub fn replace_trust(&self, trust: Trust) {
        self.0.verifier.replace(trust);
    }

    /// Replaces the layer's own identity while running. Tokens go on working if the id stays the
    /// same.
    ///
    /// It never changes the protocol: a layer that takes HTTPsec/1.0 refuses to go from RSA to
    /// another key.
    pub fn replace_identity(&self, identity: Identity) -> Result<(), Error> {
        let takes_standard = self.0.protocol == Protocol::Standard || self.0.allows_standard;
        let can_speak_standard = self.0.identity.load().check_for_standard().is_ok();
        if takes_standard && can_speak_standard {
            identity.check_for_standard()?;
        }

        self.0.identity.store(Arc::new(identity));
        Ok(())
    }

    /// The protocol that the layer was made for.
    pub fn protocol(&self) -> Protocol {
        self.0.protocol
    }

    /// Checks that the token store answers, as for a health check. It costs one lookup.
    pub async fn check_token_store(&self) -> Result<(), Error> {
        self.0.tokens.check().await
    }

    /// How many tokens have been used and have not expired, if the store can tell. It may walk the
    /// whole store.
    pub async fn working_tokens(&self) -> Result<Option<usize>, Error> {
        self.0.tokens.count_working().await
    }

    /// Ends every token of `peer`, and cuts the messages and connections that it has open on this
    /// replica. A peer that is still trusted can get a new token with another handshake.
    pub async fn end_tokens(&self, peer: &PeerId) -> Result<(), Error> {
        let reason = Error::new(
            ErrorKind::UnknownToken,
            format_args!("the tokens of {peer} were ended"),
        );
        self.0.verifier.withdraw(peer, &reason);
        let removed = self.0.tokens.remove_peer(peer).await;

        // A store may take a while, and requests are admitted until it is done. Those are cut too.
        self.0.verifier.withdraw(peer, &reason);
        removed
    }

    /// Changes a setting. Clones of the layer, and services that it has made, keep the old one.
    fn with(mut self, change: impl FnOnce(&mut Responder)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl<S> Layer<S> for HttpsecServerLayer {
    type Service = HttpsecServer<S>;

    fn layer(&self, inner: S) -> HttpsecServer<S> {
        HttpsecServer {
            inner,
            responder: self.0.clone(),
        }
    }
}

impl fmt::Debug for HttpsecServerLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpsecServerLayer").field(&self.0).finish()
    }
}
