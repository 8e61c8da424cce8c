//! Where a responder keeps its arrangements.
//!
//! A handshake leaves both ends with an [`Arrangement`] of secret keys, and a [`Token`] names it.
//! Each later request carries the token and a count. The responder looks the token up, verifies the
//! request, and then *advances* the token's count, so that the same request cannot run again.
//!
//! A token is *unused* until its first valid request, and *working* from then on. [`TokenLimits`]
//! bounds the two kinds separately.
//!
//! The default store is a [`MemoryTokenStore`]. Replicas share a `RedisTokenStore` (feature
//! `redis`) or a [`TokenStore`] of your own.

use crate::BoxError;
use crate::httpsec::PeerId;
pub use crate::httpsec::protocol::Token;
pub use crate::httpsec::protocol::sealed::LaneCount;
pub use crate::httpsec::protocol::standard::Count;

mod arrangement;
mod dispatch;
mod encryption;
mod fields;
mod limits;
mod memory;
#[cfg(feature = "redis")]
mod redis;

#[cfg(feature = "redis")]
pub use self::redis::RedisTokenStore;
pub use arrangement::Arrangement;
pub(super) use arrangement::{ProtocolEntry, TokenEntry};
pub(super) use dispatch::{Tokens, unknown_token};
pub use encryption::SealingKey;
pub(super) use limits::MAX_DURATION;
pub use limits::TokenLimits;
pub use memory::MemoryTokenStore;

/// A table of tokens, each with its arrangement and its last count.
///
/// Anyone can cause an [`insert`](Self::insert), so keep tokens that were never
/// [advanced](Self::advance) few and short-lived. To keep an arrangement outside the process, use a
/// [`SealingKey`].
///
/// An error, or 10 seconds without an answer, lets nobody in: the request gets 503.
pub trait TokenStore: Send + Sync + 'static {
    /// Adds a new token.
    fn insert(
        &self,
        token: Token,
        arrangement: Arrangement,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// The arrangement of a token that has not expired. The request has not been verified yet, so
    /// this must not mark the token as used or extend its life.
    fn get(
        &self,
        token: Token,
    ) -> impl Future<Output = Result<Option<Arrangement>, BoxError>> + Send;

    /// In one atomic step: if `count` is above the last count, which starts at 0, makes
    /// [`Count::of_response`] the last count and marks the token as used.
    ///
    /// This step alone is what stops replays.
    fn advance(
        &self,
        token: Token,
        count: Count,
    ) -> impl Future<Output = Result<Advance, BoxError>> + Send;

    /// Like [`advance`](Self::advance), for a sealed token, which has a last count for each lane.
    ///
    /// If `count` is above the last count of its lane, which starts at 0, does all this in one
    /// atomic step:
    ///
    /// - makes it the lane's last count;
    /// - marks the token as used;
    /// - replaces the token's arrangement with `proven`, if that is given. It is given when the
    ///   request has proved the peer's key.
    ///
    /// Keep only the lanes that are used. A store that does not implement this method refuses every
    /// sealed request.
    fn advance_lane(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Arrangement>,
    ) -> impl Future<Output = Result<Advance, BoxError>> + Send {
        let _ = (token, count, proven);
        async {
            Err("it cannot keep sealed tokens: implement `TokenStore::advance_lane` for it".into())
        }
    }

    /// How many tokens have been used and have not expired, or `None` if the store cannot
    /// tell. The default is `None`.
    fn count_working(&self) -> impl Future<Output = Result<Option<usize>, BoxError>> + Send {
        async { Ok(None) }
    }

    /// Ends a token, if it exists.
    fn remove(&self, token: Token) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Ends every token of a peer.
    fn remove_peer(&self, peer: &PeerId) -> impl Future<Output = Result<(), BoxError>> + Send;
}

/// The result of [`TokenStore::advance`] and [`TokenStore::advance_lane`].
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
