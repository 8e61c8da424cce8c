//! The other end of an exchange, and its id.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::Protocol;
use crate::ParseError;
use crate::pki::{Certificate, Fingerprint, PublicKey};
use crate::primitives::hash::{Sha256, sha256};

/// The other end of an exchange: an id together with the key that it proved to hold.
///
/// The server layer puts it in the request's extensions, and the client layer in the response's.
/// With the `axum` feature it is also an extractor, as is `Option<Peer>`. Clones are cheap.
// Inside the crate, a `Peer` from `Verifier::candidates` is only a claim until its signature has
// been checked.
#[derive(Clone)]
pub struct Peer {
    inner: Arc<Inner>,
    /// This is outside `inner`, so that the two protocols can share one copy of the rest.
    protocol: Protocol,
}

struct Inner {
    /// A hash of the other four fields.
    digest: PeerDigest,
    id: PeerId,
    key: PublicKey,
    standing: Standing,
    /// The certificates that a recheck of trust needs. They are kept as DER, since a certificate
    /// with many names takes many times that room once it is parsed.
    chain: Box<[Box<[u8]>]>,
}

/// A hash of all that a trust is asked about: a peer's id, key, standing and certificates.
///
/// Peers with the same digest get the same answer, and so can share an approval. The digest is
/// never stored or sent.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct PeerDigest([u8; 32]);

/// A peer's role and, for a responder, how its id relates to what the caller asked for. This
/// decides which parts of a trust may vouch for the peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// A requester, for which any part may vouch.
    Requester,
    /// A responder with the id that the caller expects. Any part may vouch for it.
    ExpectedResponder,
    /// A responder whose id is the URL's host, where the caller expects no particular id. If the
    /// host is a pinned id, the key must be one of its pins.
    HostResponder,
    /// A responder whose id is not the URL's `host`, where the caller expects no particular id.
    /// Only a pin may vouch for it, since a CA vouches for many peers. If `host` is a pinned id,
    /// the key must also be one of the host's pins.
    OtherResponder { host: Arc<str> },
}

impl Peer {
    /// The id that the peer is trusted under.
    pub fn id(&self) -> &PeerId {
        &self.inner.id
    }

    /// The peer's public key.
    pub fn public_key(&self) -> &PublicKey {
        &self.inner.key
    }

    /// The fingerprint of the peer's public key.
    pub fn fingerprint(&self) -> Fingerprint {
        self.inner.key.fingerprint()
    }

    /// The protocol that the message came by. Under [`Protocol::Standard`], anyone on the path may
    /// have changed most of its headers.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// A peer of HTTPsec/1.0, until [`with_protocol`](Self::with_protocol) says otherwise.
    pub(crate) fn new(
        id: PeerId,
        key: PublicKey,
        standing: Standing,
        chain: Vec<Certificate>,
    ) -> Self {
        let digest = PeerDigest::new(&id, &key, &standing, &chain);
        let chain = chain
            .iter()
            .map(|certificate| certificate.as_der().into())
            .collect();
        let inner = Inner {
            digest,
            id,
            key,
            standing,
            chain,
        };
        Self {
            inner: Arc::new(inner),
            protocol: Protocol::Standard,
        }
    }

    /// The same peer, marked as speaking `protocol`.
    pub(crate) fn with_protocol(self, protocol: Protocol) -> Self {
        Self { protocol, ..self }
    }

    pub(crate) fn digest(&self) -> &PeerDigest {
        &self.inner.digest
    }

    pub(crate) fn standing(&self) -> Standing {
        self.inner.standing.clone()
    }

    pub(crate) fn chain_der(&self) -> impl Iterator<Item = &[u8]> {
        self.inner.chain.iter().map(|der| &**der)
    }

    /// The certificates that were kept, which each call parses anew.
    pub(crate) fn chain(&self) -> Vec<Certificate> {
        let parse = |der| Certificate::from_der(der).expect("it has been parsed before");
        self.chain_der().map(parse).collect()
    }

    /// The bytes of the id, the key and the certificates. The peer chooses how large these are, so
    /// whatever keeps peers counts them against its capacity.
    pub(crate) fn variable_size(&self) -> usize {
        let chain_size: usize = self.chain_der().map(<[u8]>::len).sum();
        self.id().as_str().len() + self.public_key().as_der().len() + chain_size
    }
}

impl PeerDigest {
    fn new(id: &PeerId, key: &PublicKey, standing: &Standing, chain: &[Certificate]) -> Self {
        // No two peers may give the same input. The first byte tells the standings apart, and the
        // host's hash and the fingerprint have fixed lengths.
        let mut hash = Sha256::new();
        match standing {
            Standing::Requester => hash.update(&[0]),
            Standing::ExpectedResponder => hash.update(&[1]),
            Standing::HostResponder => hash.update(&[3]),
            Standing::OtherResponder { host } => {
                hash.update(&[2]);
                hash.update(&sha256(host.as_bytes()));
            }
        }
        hash.update(key.fingerprint().as_bytes());

        // A zero byte ends the id, since no id has one. Each certificate states its own length.
        hash.update(id.as_str().as_bytes());
        hash.update(&[0]);
        for certificate in chain {
            hash.update(certificate.as_der());
        }
        Self(hash.finish())
    }
}

/// Peers are equal if they have the same id and key, whatever their certificates or protocols.
impl PartialEq for Peer {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id() && self.public_key() == other.public_key()
    }
}

impl Eq for Peer {}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peer")
            .field("id", self.id())
            .field("key", self.public_key())
            .finish()
    }
}

/// A peer's name, such as `alice.example.com`, `bob@example.com` or `spiffe://example.com/billing`.
///
/// It has 1 to 255 visible ASCII characters, so it is safe in a header or a log. Case matters.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PeerId(Arc<str>);

impl PeerId {
    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The names of `certificate` that can be ids, its common name first.
    pub fn named_by(certificate: &Certificate) -> Vec<Self> {
        certificate
            .names()
            .into_iter()
            .filter_map(|name| name.parse().ok())
            .collect()
    }
}

impl FromStr for PeerId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let cause = if !(1..=255).contains(&text.len()) {
            "it must have 1 to 255 characters"
        } else if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            "it must be visible ASCII, with no spaces"
        } else if text.starts_with('#') {
            // A known-peers file would take its line for a comment.
            "it must not start with #"
        } else {
            return Ok(Self(text.into()));
        };
        Err(ParseError::new("a peer id", text, cause))
    }
}

impl Borrow<str> for PeerId {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl PartialEq<str> for PeerId {
    fn eq(&self, other: &str) -> bool {
        self.as_str() == other
    }
}

impl PartialEq<&str> for PeerId {
    fn eq(&self, other: &&str) -> bool {
        self.as_str() == *other
    }
}

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}
