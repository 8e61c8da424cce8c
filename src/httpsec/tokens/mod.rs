//! Where a responder keeps its arrangements.
//!
//! The default is a [`MemoryTokenStore`]. Replicas share a `RedisTokenStore` (feature `redis`) or a [`TokenStore`]
//! of your own.

use std::fmt;
use std::time::SystemTime;

use crate::BoxError;
pub use crate::httpsec::protocol::Token;
pub use crate::httpsec::protocol::standard::Count;
use crate::httpsec::protocol::standard::Keys;
use crate::httpsec::{Peer, PeerId};

mod dispatch;
mod limits;
mod memory;
#[cfg(feature = "redis")]
mod redis;
mod sealing;

#[cfg(feature = "redis")]
pub use self::redis::RedisTokenStore;
pub(super) use dispatch::Tokens;
pub use limits::TokenLimits;
pub use memory::MemoryTokenStore;
pub use sealing::SealingKey;

/// A table of tokens, each with its arrangement and its last count.
///
/// Anyone can cause an [`insert`](Self::insert), so keep tokens that were never [advanced](Self::advance) few and
/// short-lived. To keep an arrangement outside the process, use a [`SealingKey`].
///
/// An error, or 10 seconds without an answer, lets nobody in: the request gets 503.
pub trait TokenStore: Send + Sync + 'static {
    /// Adds a new token.
    fn insert(
        &self,
        token: Token,
        arrangement: Arrangement,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// The arrangement of a token that has not expired. The request is not verified yet, so this is no use of it.
    fn get(&self, token: Token) -> impl Future<Output = Result<Option<Arrangement>, BoxError>> + Send;

    /// In one atomic step: if `count` is above the last count, which starts at 0, makes [`Count::of_response`] the
    /// last count and marks the token as used.
    ///
    /// This step alone is what stops replays.
    fn advance(&self, token: Token, count: Count) -> impl Future<Output = Result<Advance, BoxError>> + Send;

    /// Ends a token, if it exists.
    fn remove(&self, token: Token) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Ends every token of a peer.
    fn remove_peer(&self, peer: &PeerId) -> impl Future<Output = Result<(), BoxError>> + Send;
}

/// The result of [`TokenStore::advance`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Advance {
    /// The count was new, and is now spent.
    Advanced,
    /// The count is not above the last one.
    Stale,
    /// The token has expired or does not exist.
    Unknown,
}

/// The secret keys that a responder shares with one peer under one token. Each copy is wiped when it is dropped.
#[derive(Clone)]
pub struct Arrangement {
    pub(super) keys: Keys,
    pub(super) peer: Peer,
    pub(super) responder: PeerId,
    pub(super) created: SystemTime,
}

impl Arrangement {
    /// The requester. Until the token's first valid request, this is only who it claimed to be.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// When the initialization was answered.
    pub fn created(&self) -> SystemTime {
        self.created
    }
}

impl fmt::Debug for Arrangement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arrangement")
            .field("peer", &self.peer)
            .field("created", &self.created)
            .finish_non_exhaustive()
    }
}
