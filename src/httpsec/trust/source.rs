//! What a peer claims, and the trait through which a user's own code answers a claim.

use crate::BoxError;
use crate::httpsec::peer::Standing;
use crate::httpsec::{Peer, PeerId};
use crate::pki::{Certificate, Name, PublicKey, Purpose, ValidPath};
use crate::support::task::BoxFuture;

/// A user's own way to find the keys of an id. See [`Trust::source`](super::Trust::source).
pub trait TrustSource: Send + Sync + 'static {
    /// The keys that the claimed id may use; none if the source does not know it.
    ///
    /// Anyone can send a claim, so bound the work that one causes. A call gets 10 seconds. An error
    /// lets nobody in, and a server answers it with 503.
    fn keys(&self, claim: &Claim) -> impl Future<Output = Result<Vec<PublicKey>, BoxError>> + Send;

    /// Whether [`keys`](Self::keys) reads [`Claim::certificates`]. The default is `true`.
    ///
    /// If every source says `false`, a server saves memory by not keeping the peer's certificates
    /// for them. The claim of a later recheck may then have no certificates.
    fn reads_certificates(&self) -> bool {
        true
    }
}

/// What a peer says of itself, none of it verified.
#[derive(Clone, Debug)]
pub struct Claim {
    pub(crate) id: PeerId,
    /// The presented certificates, with the leaf first. At a recheck, only those that were kept.
    pub(crate) chain: Vec<Certificate>,
    pub(crate) standing: Standing,
    /// The leaf's key or, at a recheck, the key that the peer proved. It is `None` if a peer of
    /// HTTPsec/1.0 relies on prior knowledge of its key.
    pub(crate) key: Option<PublicKey>,
}

impl Claim {
    pub(crate) fn new(id: PeerId, chain: Vec<Certificate>, standing: Standing) -> Self {
        let key = chain.first().map(|leaf| leaf.public_key().clone());
        Self {
            id,
            chain,
            standing,
            key,
        }
    }

    /// The claim that `peer` has proved, to be checked again.
    pub(super) fn proved_by(peer: &Peer) -> Self {
        Self {
            id: peer.id().clone(),
            chain: peer.chain(),
            standing: peer.standing(),
            key: Some(peer.public_key().clone()),
        }
    }

    /// The id that the peer goes by.
    pub fn id(&self) -> &PeerId {
        &self.id
    }

    /// The certificate that the peer presented, then those of its issuers. There are none if the
    /// peer relies on prior knowledge of its key.
    pub fn certificates(&self) -> &[Certificate] {
        &self.chain
    }

    /// Whether the peer is the requester or the responder.
    pub fn role(&self) -> Role {
        if self.standing == Standing::Requester {
            Role::Requester
        } else {
            Role::Responder
        }
    }

    /// The key usage that the peer's certificate must allow.
    pub(crate) fn purpose(&self) -> Purpose {
        if self.standing == Standing::Requester {
            Purpose::Client
        } else {
            Purpose::Server
        }
    }

    /// Whether `certificate`, which has a valid path, vouches for the id.
    ///
    /// Path validation enforces name constraints only for DNS and IP names. So below a constrained
    /// issuer no other kind of name counts, or the issuer could vouch for any id through it.
    pub(crate) fn is_named_by(&self, certificate: &Certificate, path: &ValidPath) -> bool {
        certificate.typed_names().iter().any(|name| match name {
            Name::Dns(name) => self.id == **name,
            Name::Common(name) | Name::Email(name) | Name::Uri(name) => {
                !path.is_constrained && self.id == **name
            }
            Name::Ip(_) | Name::SubjectEmail(_) => false,
        })
    }
}

/// The two ends of an exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The client.
    Requester,
    /// The server.
    Responder,
}

/// [`TrustSource`] with its future boxed, so that a trust can hold sources of different types.
pub(super) trait DynTrustSource: Send + Sync {
    fn keys<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, Result<Vec<PublicKey>, BoxError>>;
    fn reads_certificates(&self) -> bool;
}

impl<S: TrustSource> DynTrustSource for S {
    fn keys<'a>(&'a self, claim: &'a Claim) -> BoxFuture<'a, Result<Vec<PublicKey>, BoxError>> {
        Box::pin(TrustSource::keys(self, claim))
    }

    fn reads_certificates(&self) -> bool {
        TrustSource::reads_certificates(self)
    }
}

/// The closure of [`Trust::lookup`](super::Trust::lookup), as a source.
pub(super) struct Lookup<F>(pub(super) F);

impl<F, Fut> TrustSource for Lookup<F>
where
    F: Fn(PeerId) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Vec<PublicKey>, BoxError>> + Send,
{
    async fn keys(&self, claim: &Claim) -> Result<Vec<PublicKey>, BoxError> {
        (self.0)(claim.id.clone()).await
    }

    fn reads_certificates(&self) -> bool {
        false
    }
}
