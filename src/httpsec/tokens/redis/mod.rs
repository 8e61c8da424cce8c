//! Tokens on Redis or Valkey.
//!
//! A token's first byte puts it in one of 64 shards, whose keys share a hash tag so that one script
//! can reach them in a cluster:
//!
//! | Key | Type | Holds |
//! |---|---|---|
//! | `httpsec:{SHARD}:TOKEN` | hash | `record` (sealed), `count`, `deadline`, `member`, `bytes`, and each lane that is used |
//! | `httpsec:{SHARD}:unused`, `:working` | sorted set | Each token's `member`, by its time of expiry |
//! | `httpsec:{SHARD}:extra` | sorted set | `member:N` for each 4 KiB of a working token after its first, likewise |
//!
//! A member is the token and its peer's pseudonym, both in hexadecimal. `count` is empty while the
//! token is unused. For a sealed token it is then 0, and each lane's last count is under the lane's
//! number. `bytes` is the room that the token is reckoned to take. An older replica writes neither
//! that nor `extra`, and its tokens count as small.

use std::fmt;
use std::sync::{Arc, LazyLock, Mutex};

use data_encoding::HEXLOWER;
use redis::{IntoConnectionInfo, Script, ScriptInvocation};

use super::dispatch::unavailable;
use super::{Advance, Arrangement, Count, LaneCount, SealingKey, Token, TokenLimits, TokenStore};
use crate::BoxError;
use crate::httpsec::{Error, PeerId};
use crate::support::task::boxed_slow_path;

mod batch;
mod cache;
mod link;
mod startup;

use batch::{Batch, Batches, advance_of};
use cache::Cache;
use link::Link;

const SHARDS: u8 = 64;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("tokens.lua")));

/// Tokens that replicas share, on Redis or Valkey, single or cluster. Clones share the connection.
///
/// A request costs one round trip, since the keys of up to 10,000 proven tokens are kept here.
/// Sealed requests of one token that come together share theirs.
///
/// A call that takes over a second fails, and the next one connects again. Replication is
/// asynchronous: after a failover that loses writes, each request whose count was lost can be
/// replayed once.
///
/// ```no_run
/// use tower_httpsec::httpsec::tokens::{RedisTokenStore, SealingKey};
/// use tower_httpsec::{HttpsecServerLayer, Identity, Trust};
///
/// # async fn run() -> Result<(), tower_httpsec::BoxError> {
/// let identity = Identity::from_files("alice.key", "alice.crt")?;
/// let tokens = RedisTokenStore::connect("redis://127.0.0.1", SealingKey::from_identity(&identity)?).await?;
/// let auth = HttpsecServerLayer::new(identity, Trust::from_path("peers/")?).token_store(tokens);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct RedisTokenStore {
    link: Arc<Link>,
    cache: Arc<Cache>,
    batches: Arc<Batches>,
    key: SealingKey,
    limits: TokenLimits,
}

impl RedisTokenStore {
    /// Connects to a server, or to a cluster through one of its nodes.
    ///
    /// It fails for a Sentinel, and for a user whose ACL lacks a command that requests need.
    ///
    /// For `rediss://`, enable one of the `redis` crate's TLS features.
    pub async fn connect(url: impl IntoConnectionInfo, key: SealingKey) -> Result<Self, Error> {
        let info = url
            .into_connection_info()
            .map_err(|error| unavailable(error.into()))?;
        let link = Link::connect(info).await.map_err(unavailable)?;
        let (cache, batches) = Default::default();
        let store = Self {
            link: Arc::new(link),
            cache,
            batches,
            key,
            limits: TokenLimits::new(),
        };
        startup::check_commands(&store).await.map_err(unavailable)?;
        Ok(store)
    }

    /// Sets the limits, which every replica should have alike. Each of the 64 shards gets its share
    /// of a capacity.
    #[must_use]
    pub fn limits(mut self, limits: TokenLimits) -> Self {
        self.limits = limits;
        self
    }

    /// A call of the script, on one shard.
    fn call(&self, operation: &str, shard: u8) -> ScriptInvocation<'static> {
        let prefix = prefix(shard);
        let mut call = SCRIPT.prepare_invoke();
        call.key(format!("{prefix}unused"))
            .key(format!("{prefix}working"))
            .arg(operation)
            .arg(prefix);
        call
    }

    fn call_for(&self, operation: &str, token: Token) -> ScriptInvocation<'static> {
        let mut call = self.call(operation, shard(token));
        call.key(token_key(token));
        call
    }

    fn call_to_advance(&self, operation: &str, token: Token) -> ScriptInvocation<'static> {
        let mut call = self.call_for(operation, token);
        call.arg(self.limits.idle_timeout.as_millis() as u64)
            .arg(share(self.limits.capacity));
        call
    }

    async fn read(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        let (record, count): (Option<Vec<u8>>, Option<Vec<u8>>) = self
            .link
            .query(
                redis::cmd("HMGET")
                    .arg(token_key(token))
                    .arg("record")
                    .arg("count"),
            )
            .await?;
        let Some(record) = record else {
            return Ok(None);
        };
        self.cache.sweep(self.limits.max_age);
        let arrangement = self.key.open(token, &record);
        match &arrangement {
            Some(found) => {
                self.cache
                    .offer(token, found, count.is_some_and(|count| !count.is_empty()))
            }
            None => tracing::warn!(
                "a token's record does not open: replicas differ in sealing key or version, or it was changed"
            ),
        }
        Ok(arrangement)
    }

    async fn send_batch(self, token: Token, batch: Arc<Mutex<Batch>>) {
        // The requests that are ready now join it.
        tokio::task::yield_now().await;
        let (batch, mut call) = (
            self.batches.close(token, &batch),
            self.call_to_advance("lanes", token),
        );
        call.arg(batch.proven.as_deref().unwrap_or_default());
        batch
            .counts
            .iter()
            .for_each(|count| _ = call.arg(count.lane()));
        batch
            .counts
            .iter()
            .for_each(|count| _ = call.arg(count.count()));
        batch.settle(self.link.invoke(&call).await);
    }

    /// Forgets the keys of a token that has ended.
    fn noting(&self, token: Token, advance: Advance) -> Advance {
        if advance == Advance::Unknown {
            self.cache.remove(token);
        }
        advance
    }
}

impl TokenStore for RedisTokenStore {
    async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        let TokenLimits {
            unused_timeout,
            unused_capacity,
            max_age,
            ..
        } = self.limits;
        let member =
            HEXLOWER.encode(token.as_bytes()) + &self.key.pseudonym(arrangement.peer().id());
        let mut call = self.call_for("insert", token);
        call.arg(unused_timeout.as_millis() as u64)
            .arg(share(unused_capacity))
            .arg(max_age.as_millis() as u64);
        self.link
            .invoke(call.arg(member).arg(self.key.seal(token, &arrangement)))
            .await
    }

    async fn get(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        let arrangement = match self.cache.get(token) {
            Some(cached) => Some(cached),
            None => boxed_slow_path(|| self.read(token)).await?,
        };
        // The sealed time stops a writer from bringing an old record back.
        Ok(arrangement
            .filter(|found| found.created().elapsed().unwrap_or_default() < self.limits.max_age))
    }

    async fn advance(&self, token: Token, count: Count) -> Result<Advance, BoxError> {
        let mut call = self.call_to_advance("advance", token);
        // Lua has no integers this large. Padded, they compare as text.
        call.arg(format!("{:039}", count.get()))
            .arg(format!("{:039}", count.of_response()));
        Ok(self.noting(token, advance_of(self.link.invoke(&call).await?)))
    }

    async fn advance_lane(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Arrangement>,
    ) -> Result<Advance, BoxError> {
        let (outcome, started) = self.batches.join(
            token,
            count,
            proven.map(|proven| self.key.seal(token, &proven)),
        );
        if let Some(batch) = started {
            // In a task of its own, since this caller may hang up while others wait.
            tokio::spawn(self.clone().send_batch(token, batch));
        }
        Ok(self.noting(token, outcome.await??))
    }

    async fn count_working(&self) -> Result<Option<usize>, BoxError> {
        let mut total = 0;
        for shard in 0..SHARDS {
            total = self
                .link
                .invoke::<usize>(&self.call("count", shard))
                .await?
                .saturating_add(total);
        }
        Ok(Some(total))
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        self.cache.remove(token);
        self.link.invoke(&self.call_for("remove", token)).await
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.cache.retain(|cached| cached.peer().id() != peer);
        let pattern = format!("*{}", self.key.pseudonym(peer));
        // Unused tokens first, since one may become a working one meanwhile.
        for (shard, index) in (0..SHARDS).flat_map(|shard| [(shard, 1), (shard, 2)]) {
            let mut cursor = "0".to_owned();
            loop {
                cursor = self
                    .link
                    .invoke(
                        self.call("sweep", shard)
                            .arg(index)
                            .arg(&cursor)
                            .arg(&pattern),
                    )
                    .await?;
                if cursor == "0" {
                    break;
                }
            }
        }
        Ok(())
    }
}

// The cache takes these away. A panic leaves it with whole entries, and programs may rely on them.
impl std::panic::UnwindSafe for RedisTokenStore {}
impl std::panic::RefUnwindSafe for RedisTokenStore {}

impl fmt::Debug for RedisTokenStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisTokenStore")
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}

fn shard(token: Token) -> u8 {
    token.as_bytes()[0] % SHARDS
}

fn share(capacity: usize) -> usize {
    capacity.div_ceil(SHARDS.into()).min(u32::MAX as usize)
}

fn prefix(shard: u8) -> String {
    format!("httpsec:{{{shard}}}:")
}

fn token_key(token: Token) -> String {
    prefix(shard(token)) + &HEXLOWER.encode(token.as_bytes())
}
