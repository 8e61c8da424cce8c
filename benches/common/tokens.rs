//! A table of many live tokens, without a handshake for each.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tower_httpsec::BoxError;
use tower_httpsec::httpsec::tokens::{
    Advance, Arrangement, Count, LaneCount, MemoryTokenStore, Token, TokenLimits, TokenStore,
};
use tower_httpsec::httpsec::{PeerId, Protocol};

use super::scattered;

/// Fills the default store with copies of one real arrangement, and sends each exchange to another
/// of them.
pub(crate) struct Spread {
    store: MemoryTokenStore,
    len: u64,
    exchanges: AtomicU64,
}

impl Spread {
    pub(crate) fn over(len: u64) -> Self {
        let limits = TokenLimits::new()
            .capacity(len as usize)
            .idle_timeout(Duration::from_secs(3600));
        Self {
            store: MemoryTokenStore::new(limits),
            len,
            exchanges: AtomicU64::new(0),
        }
    }

    fn current(&self) -> Token {
        token(scattered(self.exchanges.load(Relaxed)) % self.len)
    }
}

fn token(index: u64) -> Token {
    Token::from_bytes([scattered(index).to_ne_bytes(), index.to_ne_bytes()].as_flattened()).unwrap()
}

impl TokenStore for Spread {
    async fn insert(&self, _: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        if arrangement.peer().protocol() == Protocol::Sealed {
            // Its copies are made once it is proven. This is where the first exchange will look.
            return self
                .store
                .insert(token(scattered(1) % self.len), arrangement)
                .await;
        }
        for token in (0..self.len).map(token) {
            self.store.insert(token, arrangement.clone()).await?;
            assert_eq!(
                self.store.advance(token, Count::new(1).unwrap()).await?,
                Advance::Advanced
            );
        }
        Ok(())
    }

    async fn get(&self, _: Token) -> Result<Option<Arrangement>, BoxError> {
        self.exchanges.fetch_add(1, Relaxed);
        self.store.get(self.current()).await
    }

    async fn advance(&self, _: Token, count: Count) -> Result<Advance, BoxError> {
        // Past the count that made the token a working one.
        self.store
            .advance(self.current(), Count::new(count.get() + 2).unwrap())
            .await
    }

    async fn advance_lane(
        &self,
        _: Token,
        count: LaneCount,
        proven: Option<Arrangement>,
    ) -> Result<Advance, BoxError> {
        let Some(proven) = proven else {
            return self.store.advance_lane(self.current(), count, None).await;
        };
        for token in (0..self.len).map(token) {
            self.store.insert(token, proven.clone()).await?;
            assert_eq!(
                self.store.advance_lane(token, count, None).await?,
                Advance::Advanced
            );
        }
        Ok(Advance::Advanced)
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        self.store.remove(token).await
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.store.remove_peer(peer).await
    }
}
