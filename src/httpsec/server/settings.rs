//! A server layer's settings and state.

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::HeaderValue;
use http::request::Parts;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::sealed::Uploads;
use crate::httpsec::body::Spooler;
use crate::httpsec::outside::OuterHeaderRules;
use crate::httpsec::protocol::Target;
use crate::httpsec::tokens::Tokens;
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{
    CertificateFetcher, Error, ErrorKind, Group, IdPattern, Identity, Protocol, PublicUrl,
};

#[derive(Clone)]
pub(super) struct Responder {
    pub(super) protocol: Protocol,
    pub(super) identity: Arc<ArcSwap<Identity>>,
    pub(super) choose_identity: Option<Arc<ChooseIdentity>>,
    pub(super) verifier: Arc<Verifier>,
    pub(super) allowed: Option<Vec<IdPattern>>,
    pub(super) fetcher: Option<CertificateFetcher>,
    pub(super) tokens: Tokens,
    pub(super) uploads: Arc<Uploads>,
    pub(super) spooler: Arc<Spooler>,
    pub(super) workers: Workers,
    pub(super) queue: Arc<Semaphore>,
    pub(super) groups: Vec<Group>,
    pub(super) public_urls: Vec<PublicUrl>,
    pub(super) outer_header_rules: OuterHeaderRules,
    pub(super) allows_standard: bool,
    pub(super) is_optional: bool,
    pub(super) requires_cipher: bool,
    pub(super) allows_secarta: bool,
    pub(super) allows_streams: bool,
    pub(super) flushes: bool,
}

type ChooseIdentity = dyn Fn(&Parts) -> Option<Identity> + Send + Sync;

/// In the extensions of a request that was let through with no header: the challenge that it was
/// spared.
#[derive(Clone)]
#[cfg_attr(
    not(feature = "axum"),
    expect(dead_code, reason = "only the extractor reads it")
)]
pub(super) struct Anonymous(pub(super) HeaderValue);

impl Responder {
    pub(super) fn with_identity<T>(&self, head: &Parts, look: impl FnOnce(&Identity) -> T) -> T {
        match self
            .choose_identity
            .as_ref()
            .and_then(|choose| choose(head))
        {
            Some(chosen) => look(&chosen),
            None => look(&self.identity.load()),
        }
    }

    /// A place among the handshakes that are running or waiting.
    pub(super) fn join_queue(&self) -> Result<SemaphorePermit<'_>, Error> {
        self.queue.try_acquire().map_err(|_| {
            Error::new(
                ErrorKind::Overloaded,
                "the queue of initializations is full",
            )
        })
    }

    pub(super) fn check_url(&self, signed: &str, head: &Parts) -> Result<(), Error> {
        // `Router::nest` takes its prefix off the URI before its layers run.
        #[cfg(feature = "axum")]
        let uri = head
            .extensions
            .get::<axum::extract::OriginalUri>()
            .map_or(&head.uri, |original| &original.0);
        #[cfg(not(feature = "axum"))]
        let uri = &head.uri;
        #[cfg(feature = "httpsy")]
        let proven = head.extensions.get().map(crate::httpsy::Secured::authority);
        #[cfg(not(feature = "httpsy"))]
        let proven = None;
        Target {
            uri,
            headers: &head.headers,
            proven,
        }
        .check(signed, &self.public_urls)
    }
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
