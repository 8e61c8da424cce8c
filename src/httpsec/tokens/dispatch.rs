//! Calls whichever store the layer has.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Advance, Arrangement, Count, MemoryTokenStore, Token, TokenStore};
use crate::BoxError;
use crate::httpsec::{Error, ErrorKind, PeerId};
use crate::support::task::{BoxFuture, within};

const TIMEOUT: Duration = Duration::from_secs(10);

/// The default store is called directly, with no allocation and no timer.
#[derive(Clone)]
pub(crate) enum Tokens {
    Memory(MemoryTokenStore),
    Custom(Arc<dyn DynTokenStore>),
}

impl Tokens {
    pub(crate) async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), Error> {
        self.erased().insert(token, arrangement).await
    }

    pub(crate) async fn get(&self, token: Token, now: Instant) -> Result<Option<Arc<Arrangement>>, Error> {
        match self {
            Self::Memory(store) => Ok(store.get_at(token, now)),
            Self::Custom(store) => Ok(store.get(token).await?.map(Arc::new)),
        }
    }

    pub(crate) async fn advance(&self, token: Token, count: Count, now: Instant) -> Result<Advance, Error> {
        match self {
            Self::Memory(store) => Ok(store.advance_at(token, count, now)),
            Self::Custom(store) => store.advance(token, count).await,
        }
    }

    pub(crate) async fn remove(&self, token: Token) -> Result<(), Error> {
        self.erased().remove(token).await
    }

    pub(crate) async fn remove_peer(&self, peer: &PeerId) -> Result<(), Error> {
        self.erased().remove_peer(peer).await
    }

    fn erased(&self) -> &dyn DynTokenStore {
        match self {
            Self::Memory(store) => store,
            Self::Custom(store) => &**store,
        }
    }
}

type Call<'a, T> = BoxFuture<'a, Result<T, Error>>;

pub(crate) trait DynTokenStore: Send + Sync {
    fn insert(&self, token: Token, arrangement: Arrangement) -> Call<'_, ()>;
    fn get(&self, token: Token) -> Call<'_, Option<Arrangement>>;
    fn advance(&self, token: Token, count: Count) -> Call<'_, Advance>;
    fn remove(&self, token: Token) -> Call<'_, ()>;
    fn remove_peer<'a>(&'a self, peer: &'a PeerId) -> Call<'a, ()>;
}

impl<S: TokenStore> DynTokenStore for S {
    fn insert(&self, token: Token, arrangement: Arrangement) -> Call<'_, ()> {
        call(TokenStore::insert(self, token, arrangement))
    }

    fn get(&self, token: Token) -> Call<'_, Option<Arrangement>> {
        call(TokenStore::get(self, token))
    }

    fn advance(&self, token: Token, count: Count) -> Call<'_, Advance> {
        call(TokenStore::advance(self, token, count))
    }

    fn remove(&self, token: Token) -> Call<'_, ()> {
        call(TokenStore::remove(self, token))
    }

    fn remove_peer<'a>(&'a self, peer: &'a PeerId) -> Call<'a, ()> {
        // This one may have to walk the whole store.
        Box::pin(async move { TokenStore::remove_peer(self, peer).await.map_err(unavailable) })
    }
}

fn call<'a, T>(work: impl Future<Output = Result<T, BoxError>> + Send + 'a) -> Call<'a, T> {
    Box::pin(async move { within(TIMEOUT, work).await.map_err(unavailable) })
}

pub(super) fn unavailable(cause: BoxError) -> Error {
    Error::new(ErrorKind::Unavailable, "the token store failed").caused_by(cause)
}
