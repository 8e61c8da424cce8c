use std::fmt;
use std::time::SystemTime;

use crate::httpsec::protocol::{sealed, standard};
use crate::httpsec::{Peer, PeerId};

/// The secret keys that a responder shares with one peer under one token. Each copy is wiped when
/// it is dropped.
#[derive(Clone)]
pub struct Arrangement(pub(crate) Terms);

#[derive(Clone)]
pub(crate) enum Terms {
    Standard(TokenEntry<standard::Keys>),
    Sealed(TokenEntry<sealed::Keys>),
}

#[derive(Clone)]
pub(crate) struct TokenEntry<K> {
    pub(crate) keys: K,
    pub(crate) peer: Peer,
    pub(crate) responder: PeerId,
    pub(crate) created: SystemTime,
}

impl Arrangement {
    /// The requester. Until the token's first valid request, this is only who it claimed to be.
    pub fn peer(&self) -> &Peer {
        match &self.0 {
            Terms::Standard(TokenEntry { peer, .. }) | Terms::Sealed(TokenEntry { peer, .. }) => {
                peer
            }
        }
    }

    /// When the handshake was answered.
    pub fn created(&self) -> SystemTime {
        match self.0 {
            Terms::Standard(TokenEntry { created, .. })
            | Terms::Sealed(TokenEntry { created, .. }) => created,
        }
    }

    pub(super) fn responder(&self) -> &PeerId {
        match &self.0 {
            Terms::Standard(TokenEntry { responder, .. })
            | Terms::Sealed(TokenEntry { responder, .. }) => responder,
        }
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
