//! The server layer's handle on its token store, whichever type that has.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{
    Advance, Arrangement, Count, LaneCount, MemoryTokenStore, ProtocolEntry, Token, TokenEntry,
    TokenStore,
};
use crate::BoxError;
use crate::httpsec::protocol::{sealed, standard};
use crate::httpsec::{Error, ErrorKind, Peer, PeerId};
use crate::support::task::{BoxFuture, within};

/// How long a store has to answer. After that the request gets 503.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A layer's token store, with the store's results turned into the layer's errors.
///
/// A call through [`DynTokenStore`] boxes a future, starts a timer and copies the token's keys. The
/// memory store never waits, so the look-up and the advance that every request makes call it
/// directly. Those methods take `now`, so that a request reads the clock once.
#[derive(Clone)]
pub(crate) enum Tokens {
    Memory(MemoryTokenStore),
    Custom(Arc<dyn DynTokenStore>),
}

/// A token's entry, or `None` if the token has ended or belongs to the other protocol.
type Found<K> = Result<Option<Arc<TokenEntry<K>>>, Error>;

impl Tokens {
    /// Recognizes a [`MemoryTokenStore`] that the user supplies, so that it is called directly too.
    pub(crate) fn new(store: impl TokenStore) -> Self {
        match (&store as &dyn Any).downcast_ref::<MemoryTokenStore>() {
            Some(memory) => Self::Memory(memory.clone()),
            None => Self::Custom(Arc::new(store)),
        }
    }

    pub(crate) async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), Error> {
        self.erased().insert(token, arrangement).await
    }

    /// Looks up a token of HTTPsec/1.0.
    pub(crate) async fn get_standard(&self, token: Token, now: Instant) -> Found<standard::Keys> {
        match self {
            Self::Memory(store) => store.standard_at(token, now),
            Self::Custom(store) => match store.get(token).await? {
                Some(Arrangement(ProtocolEntry::Standard(entry))) => Ok(Some(Arc::new(entry))),
                _ => Ok(None),
            },
        }
    }

    /// Looks up a sealed token.
    pub(crate) async fn get_sealed(&self, token: Token, now: Instant) -> Found<sealed::Keys> {
        match self {
            Self::Memory(store) => store.sealed_at(token, now),
            Self::Custom(store) => match store.get(token).await? {
                Some(Arrangement(ProtocolEntry::Sealed(entry))) => Ok(Some(Arc::new(entry))),
                _ => Ok(None),
            },
        }
    }

    /// Spends the count of an HTTPsec/1.0 request. Fails for a replay, or if the token has ended.
    pub(crate) async fn advance(
        &self,
        token: Token,
        count: Count,
        now: Instant,
    ) -> Result<(), Error> {
        let advance = match self {
            Self::Memory(store) => store.advance_at(token, count, now)?,
            Self::Custom(store) => store.advance(token, count).await?,
        };
        advance.into_result(count.get())
    }

    /// Spends the count of a sealed request, as [`TokenStore::advance_lane`] describes.
    ///
    /// `proven` is boxed since it is large and only a token's first requests have one.
    pub(crate) async fn advance_lane(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Box<Arrangement>>,
        now: Instant,
    ) -> Result<(), Error> {
        let advance = match self {
            Self::Memory(store) => store.advance_lane_at(token, count, proven, now)?,
            Self::Custom(store) => store.advance_lane(token, count, proven).await?,
        };
        advance.into_result(count.count().into())
    }

    /// Checks that the store answers, by looking up a token that does not exist.
    pub(crate) async fn check(&self) -> Result<(), Error> {
        self.erased().get(Token::generate()).await.map(drop)
    }

    pub(crate) async fn count_working(&self) -> Result<Option<usize>, Error> {
        self.erased().count_working().await
    }

    pub(crate) async fn remove(&self, token: Token) -> Result<(), Error> {
        self.erased().remove(token).await
    }

    /// Ends a token of either protocol, proven or not, if it has the id and the key of `peer`.
    pub(crate) async fn remove_own(&self, token: Token, peer: &Peer) -> Result<(), Error> {
        let found = self.erased().get(token).await?;
        if found.is_some_and(|arrangement| arrangement.peer() == peer) {
            self.remove(token).await?;
        }
        Ok(())
    }

    pub(crate) async fn remove_peer(&self, peer: &PeerId) -> Result<(), Error> {
        self.erased().remove_peer(peer).await
    }

    /// Either kind of store, for the calls that few requests make.
    fn erased(&self) -> &dyn DynTokenStore {
        match self {
            Self::Memory(store) => store,
            Self::Custom(store) => &**store,
        }
    }
}

impl Advance {
    fn into_result(self, count: u128) -> Result<(), Error> {
        match self {
            Self::Advanced => Ok(()),
            Self::Stale => Err(Error::new(
                ErrorKind::BadCount,
                format_args!("the count {count} is used up: this is a replay, or came late"),
            )),
            Self::Unknown => Err(unknown_token()),
        }
    }
}

pub(crate) fn unknown_token() -> Error {
    Error::new(
        ErrorKind::UnknownToken,
        "the token has expired, was ended or never existed",
    )
}

type Call<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// [`TokenStore`] as a trait object. Each call is boxed and, but for `remove_peer`, has a time
/// limit. Any failure becomes an `Unavailable` error.
pub(crate) trait DynTokenStore: Send + Sync {
    fn insert(&self, token: Token, arrangement: Arrangement) -> Call<'_, ()>;
    fn get(&self, token: Token) -> Call<'_, Option<Arrangement>>;
    fn advance(&self, token: Token, count: Count) -> Call<'_, Advance>;
    fn advance_lane(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Box<Arrangement>>,
    ) -> Call<'_, Advance>;
    fn count_working(&self) -> Call<'_, Option<usize>>;
    fn remove(&self, token: Token) -> Call<'_, ()>;
    fn remove_peer<'a>(&'a self, peer: &'a PeerId) -> Call<'a, ()>;
}

impl<S: TokenStore> DynTokenStore for S {
    fn insert(&self, token: Token, arrangement: Arrangement) -> Call<'_, ()> {
        with_timeout(TokenStore::insert(self, token, arrangement))
    }

    fn get(&self, token: Token) -> Call<'_, Option<Arrangement>> {
        with_timeout(TokenStore::get(self, token))
    }

    fn advance(&self, token: Token, count: Count) -> Call<'_, Advance> {
        with_timeout(TokenStore::advance(self, token, count))
    }

    fn advance_lane(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Box<Arrangement>>,
    ) -> Call<'_, Advance> {
        let proven = proven.map(|boxed| *boxed);
        with_timeout(TokenStore::advance_lane(self, token, count, proven))
    }

    fn count_working(&self) -> Call<'_, Option<usize>> {
        with_timeout(TokenStore::count_working(self))
    }

    fn remove(&self, token: Token) -> Call<'_, ()> {
        with_timeout(TokenStore::remove(self, token))
    }

    fn remove_peer<'a>(&'a self, peer: &'a PeerId) -> Call<'a, ()> {
        // This has no time limit, since it may have to walk the whole store.
        Box::pin(async move {
            TokenStore::remove_peer(self, peer)
                .await
                .map_err(unavailable)
        })
    }
}

fn with_timeout<'a, T>(work: impl Future<Output = Result<T, BoxError>> + Send + 'a) -> Call<'a, T> {
    Box::pin(async move { within(TIMEOUT, work).await.map_err(unavailable) })
}

pub(super) fn unavailable(cause: BoxError) -> Error {
    Error::new(ErrorKind::Unavailable, "the token store failed").caused_by(cause)
}
