use crate::BoxError;
use crate::httpsec::peer::Standing;
use crate::httpsec::{Peer, PeerId};
use crate::pki::{Certificate, PublicKey, Purpose};
use crate::support::task::BoxFuture;

/// A user's own way to find the keys of an id. See [`Trust::source`](super::Trust::source).
pub trait TrustSource: Send + Sync + 'static {
    /// The keys that the claimed id may use; none if the source does not know it.
    ///
    /// The claim is a stranger's word, so bound the work that it causes. A call gets 10 seconds. An
    /// error lets nobody in, and a server answers it with 503.
    fn keys(&self, claim: &Claim) -> impl Future<Output = Result<Vec<PublicKey>, BoxError>> + Send;

    /// Whether [`keys`](Self::keys) reads [`Claim::certificates`], as it is taken to by default.
    ///
    /// If no source does, a server keeps no certificates for their sake, and a recheck may have
    /// none.
    fn reads_certificates(&self) -> bool {
        true
    }
}

/// What a peer says of itself, none of it verified.
#[derive(Clone, Debug)]
pub struct Claim {
    pub(crate) id: PeerId,
    pub(crate) chain: Vec<Certificate>,
    pub(crate) standing: Standing,
    /// The key that was presented or, at a recheck, proved.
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
    pub(super) fn of(peer: &Peer) -> Self {
        let key = Some(peer.public_key().clone());
        Self {
            id: peer.id().clone(),
            chain: peer.chain(),
            standing: peer.standing(),
            key,
        }
    }

    /// The id that the peer goes by.
    pub fn id(&self) -> &PeerId {
        &self.id
    }

    /// The certificate that it presented, then its issuers'. Empty if it relies on prior knowledge.
    pub fn certificates(&self) -> &[Certificate] {
        &self.chain
    }

    /// The part that it plays.
    pub fn role(&self) -> Role {
        if self.standing == Standing::Requester {
            Role::Requester
        } else {
            Role::Responder
        }
    }

    pub(crate) fn purpose(&self) -> Purpose {
        if self.standing == Standing::Requester {
            Purpose::Client
        } else {
            Purpose::Server
        }
    }

    /// Whether `certificate`, which has a valid path, vouches for the id.
    pub(crate) fn is_named_by(
        &self,
        certificate: &Certificate,
        path: &crate::pki::ValidPath,
    ) -> bool {
        use crate::pki::Name;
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
