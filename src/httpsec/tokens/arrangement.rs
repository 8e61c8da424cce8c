//! What a responder keeps for each token.

use std::fmt;
use std::time::SystemTime;

use crate::httpsec::protocol::{sealed, standard};
use crate::httpsec::{Peer, PeerId};

/// The secret keys that a responder shares with one peer under one token. Each copy is wiped when
/// it is dropped.
#[derive(Clone)]
pub struct Arrangement(pub(crate) ProtocolEntry);

/// A token's entry, for whichever protocol made the token.
#[derive(Clone)]
pub(crate) enum ProtocolEntry {
    Standard(TokenEntry<standard::Keys>),
    Sealed(TokenEntry<sealed::Keys>),
}

/// What a handshake leaves with the responder, where `K` is the protocol's keys. The token's counts
/// are not here: each store keeps them in its own way.
#[derive(Clone)]
pub(crate) struct TokenEntry<K> {
    pub(crate) keys: K,
    /// The requester, which is only a claim until the token's first valid request.
    pub(crate) peer: Peer,
    /// The id that this end answered the handshake under. A server may have several identities, and
    /// the token is valid only for this one.
    pub(crate) responder: PeerId,
    /// When the handshake was answered. It is wall-clock time, so that other processes can read it.
    pub(crate) created: SystemTime,
}

impl Arrangement {
    /// The requester. Until the token's first valid request, this is only who it claimed to be.
    pub fn peer(&self) -> &Peer {
        match &self.0 {
            ProtocolEntry::Standard(entry) => &entry.peer,
            ProtocolEntry::Sealed(entry) => &entry.peer,
        }
    }

    /// When the handshake was answered.
    pub fn created(&self) -> SystemTime {
        match &self.0 {
            ProtocolEntry::Standard(entry) => entry.created,
            ProtocolEntry::Sealed(entry) => entry.created,
        }
    }

    pub(super) fn responder(&self) -> &PeerId {
        match &self.0 {
            ProtocolEntry::Standard(entry) => &entry.responder,
            ProtocolEntry::Sealed(entry) => &entry.responder,
        }
    }

    pub(super) fn peer_mut(&mut self) -> &mut Peer {
        match &mut self.0 {
            ProtocolEntry::Standard(entry) => &mut entry.peer,
            ProtocolEntry::Sealed(entry) => &mut entry.peer,
        }
    }

    /// The time since the handshake, or zero if the clock of the replica that answered it is ahead.
    #[cfg(feature = "redis")]
    pub(super) fn age(&self) -> std::time::Duration {
        self.created().elapsed().unwrap_or_default()
    }
}

impl fmt::Debug for Arrangement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arrangement")
            .field("peer", self.peer())
            .field("created", &self.created())
            .finish_non_exhaustive()
    }
}
