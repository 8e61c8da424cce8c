//! A server layer's settings and state.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::Uri;
use http::request::Parts;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::sealed::Uploads;
use crate::httpsec::body::standard::Spooler;
use crate::httpsec::outside::OuterHeaderRules;
use crate::httpsec::protocol::Target;
use crate::httpsec::tokens::{MemoryTokenStore, TokenLimits, Tokens};
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{
    BodyLimits, CertificateFetcher, Error, ErrorKind, Group, IdPattern, Identity, Protocol,
    PublicUrl, Trust,
};

/// Everything that a server layer knows: its settings, and the state that outlives a request.
///
/// The layer and all its services share one `Responder`. A builder method changes a copy of it, so
/// whatever must stay shared among the copies sits behind an `Arc` of its own.
#[derive(Clone)]
pub(super) struct Responder {
    /// The protocol that the layer was made for.
    pub(super) protocol: Protocol,
    /// The layer's own identity, which can be replaced while it runs.
    pub(super) identity: Arc<ArcSwap<Identity>>,
    /// Picks another identity for some requests.
    pub(super) choose_identity: Option<Arc<ChooseIdentity>>,
    /// Decides which peers are trusted, and for how long.
    pub(super) verifier: Arc<Verifier>,
    /// The trusted peers that may reach the application. `None` allows all of them.
    pub(super) allowed: Option<Vec<IdPattern>>,
    /// Whether a request with no HTTPsec header reaches the application.
    pub(super) is_optional: bool,
    /// The URLs at which proxies publish the service. If there is none, a request's own URL counts.
    pub(super) public_urls: Vec<PublicUrl>,
    pub(super) body_limits: BodyLimits,
    /// The arrangements that handshakes have left, by token.
    pub(super) tokens: Tokens,
    /// The threads that do the public-key work of handshakes and proofs.
    pub(super) workers: Workers,
    /// One permit for each handshake that may be running or waiting for a worker.
    pub(super) handshake_queue: Arc<Semaphore>,
    /// Whether a sealed layer takes HTTPsec/1.0 as well.
    pub(super) allows_standard: bool,
    pub(super) standard: StandardSettings,
    pub(super) sealed: SealedSettings,
}

/// The settings and state that only HTTPsec/1.0 uses.
#[derive(Clone)]
pub(super) struct StandardSettings {
    /// Holds each body until its digest is known, within the responder's `body_limits`.
    pub(super) spooler: Arc<Spooler>,
    /// The key exchanges that a requester may choose.
    pub(super) groups: Vec<Group>,
    /// Fetches the certificates that requesters name by URL. With `None`, none is fetched.
    pub(super) fetcher: Option<CertificateFetcher>,
    /// Whether every response is ciphered, and a plain request body refused.
    pub(super) requires_cipher: bool,
    /// Whether the Secarta dialect is spoken beside the published one.
    pub(super) allows_secarta: bool,
    /// Whether endless bodies and upgrades pass with only their heads authenticated.
    pub(super) allows_streams: bool,
    /// Whether a request that fails ends the token that it names (section 7.3).
    pub(super) flushes_on_failure: bool,
}

/// The settings and state that only sealed HTTPsec uses.
#[derive(Clone)]
pub(super) struct SealedSettings {
    /// Which headers cross the seal, in either direction.
    pub(super) outer_header_rules: OuterHeaderRules,
    /// The request bodies that fail if their token is replaced.
    pub(super) uploads: Arc<Uploads>,
}

/// How many handshakes may be running or waiting by default. Strangers can start handshakes, so
/// this bounds the memory that they can tie up.
const DEFAULT_QUEUE_LEN: usize = 256;

type ChooseIdentity = dyn Fn(&Parts) -> Option<Identity> + Send + Sync;

impl Responder {
    /// A responder with the default settings.
    pub(super) fn new(identity: Identity, trust: Trust) -> Self {
        Self {
            protocol: identity.implied_protocol(),
            identity: Arc::new(ArcSwap::from_pointee(identity)),
            choose_identity: None,
            verifier: Arc::new(Verifier::new(trust)),
            allowed: None,
            is_optional: false,
            public_urls: Vec::new(),
            body_limits: BodyLimits::new(),
            tokens: Tokens::Memory(MemoryTokenStore::new(TokenLimits::new())),
            workers: Workers::new(Workers::default_concurrency()),
            handshake_queue: Arc::new(Semaphore::new(DEFAULT_QUEUE_LEN)),
            allows_standard: false,
            standard: StandardSettings {
                spooler: Arc::new(Spooler::new(BodyLimits::new())),
                groups: vec![Group::X25519, Group::Modp14, Group::Modp15, Group::Modp16],
                fetcher: None,
                requires_cipher: false,
                allows_secarta: false,
                allows_streams: false,
                flushes_on_failure: false,
            },
            sealed: SealedSettings {
                outer_header_rules: OuterHeaderRules::new(),
                uploads: Arc::default(),
            },
        }
    }

    /// Calls `inspect` with the identity that answers this request. Lending it saves a clone.
    pub(super) fn with_identity<T>(&self, head: &Parts, inspect: impl FnOnce(&Identity) -> T) -> T {
        if let Some(choose) = &self.choose_identity
            && let Some(chosen) = choose(head)
        {
            return inspect(&chosen);
        }
        inspect(&self.identity.load())
    }

    /// Takes a place among the handshakes that are running or waiting. It fails at once if there is
    /// none, so that a flood is refused and does not pile up.
    pub(super) fn join_handshake_queue(&self) -> Result<SemaphorePermit<'_>, Error> {
        self.handshake_queue.try_acquire().map_err(|_| {
            Error::new(
                ErrorKind::Overloaded,
                "the queue of initializations is full",
            )
        })
    }

    /// Checks that the URL which the requester `signed` is the one that the request came for.
    pub(super) fn check_url(&self, signed: &str, head: &Parts) -> Result<(), Error> {
        // Over HTTPSY, the connection itself shows which key-id was reached.
        #[cfg(feature = "httpsy")]
        let proven_authority = head.extensions.get().map(crate::httpsy::Secured::authority);
        #[cfg(not(feature = "httpsy"))]
        let proven_authority = None;

        let target = Target {
            uri: received_uri(head),
            headers: &head.headers,
            proven_authority,
        };
        target.check(signed, &self.public_urls)
    }
}

/// The URI as it reached the server. axum's `Router::nest` takes its prefix off `head.uri` before
/// the nested router's layers run.
fn received_uri(head: &Parts) -> &Uri {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::OriginalUri(uri)) = head.extensions.get() {
        return uri;
    }
    &head.uri
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Responder")
            .field("protocol", &self.protocol)
            .field("identity", &self.identity.load())
            .field("trust", &self.verifier)
            .field("optional", &self.is_optional)
            .finish_non_exhaustive()
    }
}
