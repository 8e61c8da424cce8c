//! Decides which peers a layer accepts, and cuts what a peer has open when that ends.
//!
//! # Deciding
//!
//! A [`Trust`] is the user's policy: pins, CAs, sources and known-peers files. Given a [`Claim`],
//! which is what a peer says of itself, [`Trust::decide`] finds the keys that the peer may use.
//! That is in `decision.rs`.
//!
//! # Staying trusted
//!
//! A token or a stream can outlive the decision that let its peer in, so the decision is repeated:
//!
//! | Type | One for each | Job |
//! |---|---|---|
//! | [`Verifier`] | Layer | The layer's way in. It finds each peer's approval |
//! | [`CurrentTrust`](current::CurrentTrust) | Layer | Holds the `Trust`, which can be replaced |
//! | [`Approval`] | Peer | Remembers the trust's answer, and asks again when that lapses |
//! | [`ApprovalPoller`] | Body, or direction of a socket | Polls the approval |
//! | [`BodyCutter`](cutter::BodyCutter) | Approval | Cuts the bodies that nobody polls |
//!
//! 1. A handshake calls [`Verifier::candidates`], to learn which key the peer must prove.
//! 2. Each request calls [`Verifier::approve_request`], and gets its peer's approval.
//! 3. The request's bodies and its upgraded connection confirm that approval for each piece.
//! 4. When the trust refuses the peer, the approval is withdrawn, and all that holds it fails.
//!
//! `allow.rs` is a later and separate check, which admits only some of the trusted peers.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::PeerId;
use crate::BoxError;
use crate::pki::{self, Certificate, Fingerprint, PublicKey, Reader, Roots};

mod allow;
mod approval;
mod current;
mod cutter;
mod decision;
mod findings;
mod known_peers;
mod pins;
mod poller;
mod source;
mod verifier;

pub use allow::IdPattern;
pub(crate) use approval::Approval;
pub(crate) use cutter::{Cuttable, Registration};
use known_peers::KnownPeers;
use pins::Pins;
pub(crate) use poller::ApprovalPoller;
pub use source::{Claim, Role, TrustSource};
use source::{DynTrustSource, Lookup};
pub(crate) use verifier::Verifier;

/// The peers that a layer accepts. The default accepts nobody.
///
/// | To accept | Use |
/// |---|---|
/// | The holders of certain certificates | [`from_path`](Self::from_path), [`from_bytes`](Self::from_bytes), [`certificate`](Self::certificate) |
/// | An id with a certain key | [`fingerprint`](Self::fingerprint), [`key`](Self::key) |
/// | Whoever a CA vouches for | [`ca`](Self::ca) |
/// | Whoever comes first with an id | [`on_first_use`](Self::on_first_use) |
/// | Whoever your own code finds | [`lookup`](Self::lookup), [`source`](Self::source) |
///
/// The first two rows *pin* a key: a certificate's dates and extensions play no part. The other
/// three vouch for many peers, so a client applies them only to the id that it
/// [expects](super::HttpsecClientLayer::expect_peer) or, if it expects none, to the URL's host.
///
/// A client that expects no particular peer accepts any pinned one. But if the URL's host is itself
/// a pinned id, the responder needs one of that id's keys.
///
/// ```
/// # use tower_httpsec::Trust;
/// # let new_key = "81aa".repeat(16);
/// // During a rotation, alice has two keys.
/// let trust = Trust::from_path("tests/vectors/alice.crt")?
///     .or(Trust::fingerprint("alice.example.com".parse()?, new_key.parse()?));
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Trust {
    pins: Pins,
    /// One set for each call of [`ca`](Self::ca). The sets stay apart, since each has its own CRLs.
    roots: Vec<Arc<Roots>>,
    sources: Vec<Arc<dyn DynTrustSource>>,
    /// Every file is read, and a new peer is recorded in the first.
    first_use: Vec<Arc<KnownPeers>>,
    /// `None` unless the user has set it, so that the default does not win in [`or`](Self::or).
    recheck_after: Option<Duration>,
}

impl Trust {
    /// Pins each certificate of a file or a folder, for the ids that it names. A certificate
    /// that issued another in the same file counts as part of a chain, and is not pinned.
    ///
    /// A bare public key names no id, so it is pinned for its file's name without the extension, as
    /// in `bob.example.com.pub`. While such a file is all the trust there is, its holder may go by
    /// any id.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, pki::Error> {
        Self::read(&Reader::new(), path)
    }

    /// As [`from_path`](Self::from_path), with a reader that may have a password.
    pub fn read(reader: &Reader, path: impl AsRef<Path>) -> Result<Self, pki::Error> {
        let reader = reader.clone().public_only();
        Pins::read(&reader, path.as_ref()).map(Self::pinning)
    }

    /// As [`from_path`](Self::from_path), from a file's contents.
    pub fn from_bytes(bytes: impl AsRef<[u8]>) -> Result<Self, pki::Error> {
        let bundle = Reader::new().public_only().read_bytes(bytes)?;
        pins::warn_of_crls(&bundle, "Trust::from_bytes");
        Pins::of_bundle(&bundle, None).map(Self::pinning)
    }

    /// Pins the key of `certificate`, for the ids that it names.
    pub fn certificate(certificate: &Certificate) -> Self {
        let ids = PeerId::named_by(certificate);
        Self::pinning(Pins::of_key(ids, certificate.public_key()))
    }

    /// Pins `key` for `id`, whatever its certificate names.
    pub fn key(id: PeerId, key: &PublicKey) -> Self {
        Self::pinning(Pins::of_key([id], key))
    }

    /// Pins the key with this fingerprint for `id`. The peer must present its certificate.
    pub fn fingerprint(id: PeerId, fingerprint: Fingerprint) -> Self {
        Self::pinning(Pins::of_fingerprint(id, fingerprint))
    }

    /// Accepts a peer whose certificate has a valid path to one of `roots` and names its id.
    ///
    /// The CRLs of `roots` apply at the handshake and at each [recheck](Self::recheck_after). A
    /// pinned key is not checked against them.
    ///
    /// Below an issuer with name constraints, only DNS alternative names count as ids.
    pub fn ca(roots: Roots) -> Self {
        Self {
            roots: vec![Arc::new(roots)],
            ..Self::default()
        }
    }

    /// Accepts the first key that proves itself for an id, records it in the file at `path`, and
    /// refuses any other.
    ///
    /// On a server this lets in any stranger with an unused id. It never applies to an id that
    /// another source knows.
    pub fn on_first_use(path: impl AsRef<Path>) -> Result<Self, pki::Error> {
        Ok(Self {
            first_use: vec![Arc::new(KnownPeers::open(path.as_ref())?)],
            ..Self::default()
        })
    }

    /// Asks `lookup` for the keys of an id. An empty list means that it does not know the id.
    ///
    /// ```
    /// # use tower_httpsec::{BoxError, Trust, httpsec::PeerId, pki::PublicKey};
    /// # async fn keys_in_database(_: &PeerId) -> Result<Vec<PublicKey>, BoxError> { Ok(Vec::new()) }
    /// let trust = Trust::lookup(|id| async move { keys_in_database(&id).await });
    /// ```
    pub fn lookup<F, Fut>(lookup: F) -> Self
    where
        F: Fn(PeerId) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Vec<PublicKey>, BoxError>> + Send,
    {
        Self::source(Lookup(lookup))
    }

    /// Asks `source`, which also sees the certificates that the peer presented.
    pub fn source(source: impl TrustSource) -> Self {
        Self {
            sources: vec![Arc::new(source)],
            ..Self::default()
        }
    }

    /// Accepts every peer that `self` or `other` accepts.
    ///
    /// A certificate that one [`ca`](Self::ca) finds revoked is not accepted by another CA. If both
    /// sides set [`recheck_after`](Self::recheck_after), the shorter interval applies.
    pub fn or(mut self, other: Self) -> Self {
        self.pins.merge(other.pins);
        self.roots.extend(other.roots);
        self.sources.extend(other.sources);
        self.first_use.extend(other.first_use);
        self.recheck_after = match (self.recheck_after, other.recheck_after) {
            (Some(own), Some(other)) => Some(own.min(other)),
            (own, other) => own.or(other),
        };
        self
    }

    /// How long a peer stays accepted before the trust is asked again. The default is one minute.
    ///
    /// A peer whose certificate has expired or been revoked, or whose key a lookup has dropped,
    /// keeps its tokens and its open messages for up to this long. With zero, the trust is asked
    /// for each request and each piece of a body, and once a second for a body that is silent.
    pub fn recheck_after(mut self, interval: Duration) -> Self {
        self.recheck_after = Some(interval);
        self
    }

    /// Each pinned id, with each key that is pinned for it, in no order.
    pub fn pins(&self) -> impl Iterator<Item = (&PeerId, Fingerprint)> {
        self.pins.iter()
    }

    fn pinning(pins: Pins) -> Self {
        Self {
            pins,
            ..Self::default()
        }
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trust")
            .field("pinned_ids", &self.pins.count_ids())
            .field("roots", &self.roots)
            .field("sources", &self.sources.len())
            .field("first_use", &self.first_use)
            .finish_non_exhaustive()
    }
}
