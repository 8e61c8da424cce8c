//! Tokens on Redis or Valkey.
//!
//! Every change is made by one Lua script, `tokens.lua`, so that it is atomic. Around the script,
//! `link.rs` keeps the connection, `cache.rs` saves the look-up of a token that is in use,
//! `batch.rs` lets concurrent requests share a call, and `startup.rs` checks the server.
//!
//! # Keys
//!
//! A token's first byte puts it in one of 64 shards. A shard's keys share a hash tag, so that in a
//! cluster they are on one node and one call of the script can reach them all.
//!
//! | Key | Type | Holds |
//! |---|---|---|
//! | `httpsec:{SHARD}:TOKEN` | hash | The token's fields, which are below |
//! | `httpsec:{SHARD}:unused`, `:working` | sorted set | Each token's `member`, by its time of expiry |
//! | `httpsec:{SHARD}:extra` | sorted set | `member:N` for each 4 KiB of a working token after its first, by its time of expiry |
//!
//! | Field | Holds |
//! |---|---|
//! | `record` | The Redis record: the token's entry, as [`SealingKey::seal`] encrypts it |
//! | `count` | Nothing while the token is unused. Then its last count or, if it is sealed, 0 |
//! | A lane's number | That lane's last count, if the lane has been used |
//! | `deadline` | When the token reaches its maximum age |
//! | `member` | The token and its peer's pseudonym, in 32 hexadecimal digits each |
//! | `bytes` | The room that the token is reckoned to take |
//!
//! A replica of an older version writes neither `bytes` nor `extra`, and its tokens count as small.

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
use cache::{Cache, Usage};
use link::Link;

/// The number of shards. It is part of the stored format, since it decides each token's key.
const SHARDS: u8 = 64;

/// The positions of a shard's two indexes among the keys of a call. Lua counts from 1.
const UNUSED_INDEX: u8 = 1;
const WORKING_INDEX: u8 = 2;

/// The cursor that starts a scan, and that Redis returns when the scan is complete.
const SCAN_START: &str = "0";

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("tokens.lua")));

/// Tokens that replicas share, on Redis or Valkey, single or cluster. Clones share the connection.
///
/// A request costs one round trip, since the store caches the keys of up to 10,000 proven tokens.
/// Concurrent sealed requests of one token share a round trip.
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
    /// This fails if the URL names a Sentinel, or if the user's ACL lacks a command that requests
    /// need.
    ///
    /// For `rediss://`, enable one of the `redis` crate's TLS features.
    pub async fn connect(url: impl IntoConnectionInfo, key: SealingKey) -> Result<Self, Error> {
        let info = url
            .into_connection_info()
            .map_err(|error| unavailable(error.into()))?;
        let link = Link::connect(info).await.map_err(unavailable)?;

        let store = Self {
            link: Arc::new(link),
            cache: Arc::default(),
            batches: Arc::default(),
            key,
            limits: TokenLimits::new(),
        };
        startup::check_commands(&store).await.map_err(unavailable)?;
        Ok(store)
    }

    /// Sets the limits, which should be the same on every replica. Each of the 64 shards gets an
    /// equal share of each capacity.
    #[must_use]
    pub fn limits(mut self, limits: TokenLimits) -> Self {
        self.limits = limits;
        self
    }

    /// Starts a call of the script, with the keys and arguments that every operation takes. The
    /// caller appends the rest, in the order that `tokens.lua` lists.
    fn script_call(&self, operation: &str, shard: u8) -> ScriptInvocation<'static> {
        let prefix = prefix(shard);
        let mut call = SCRIPT.prepare_invoke();
        call.key(format!("{prefix}unused"));
        call.key(format!("{prefix}working"));
        call.arg(operation);
        call.arg(prefix);
        call
    }

    /// Starts a call for an operation on one token.
    fn token_call(&self, operation: &str, token: Token) -> ScriptInvocation<'static> {
        let mut call = self.script_call(operation, shard(token));
        call.key(token_key(token));
        call
    }

    /// Starts a call for an operation that marks a token as used, and so needs the working limits.
    fn advance_call(&self, operation: &str, token: Token) -> ScriptInvocation<'static> {
        let mut call = self.token_call(operation, token);
        call.arg(self.limits.idle_timeout.as_millis() as u64);
        call.arg(quota_per_shard(self.limits.capacity));
        call
    }

    /// Reads a token's entry from Redis, and offers it to the cache.
    async fn read(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        let mut command = redis::cmd("HMGET");
        command.arg(token_key(token)).arg("record").arg("count");
        let (record, count): (Option<Vec<u8>>, Option<Vec<u8>>) = self.link.query(&command).await?;
        let Some(record) = record else {
            return Ok(None);
        };

        self.cache.sweep(self.limits.max_age);
        let Some(arrangement) = self.key.open(token, &record) else {
            tracing::warn!(
                "a token's record does not open: replicas differ in sealing key or version, or it was changed"
            );
            return Ok(None);
        };

        let usage = match count {
            Some(count) if !count.is_empty() => Usage::Working,
            _ => Usage::Unused,
        };
        self.cache.offer(token, &arrangement, usage);
        Ok(Some(arrangement))
    }

    /// Sends a batch of advances, and gives each caller its outcome.
    async fn send_batch(self, token: Token, batch: Arc<Mutex<Batch>>) {
        // Yielding lets the requests that are ready to run join the batch.
        tokio::task::yield_now().await;
        let batch = self.batches.close(token, &batch);

        let mut call = self.advance_call("lanes", token);
        call.arg(batch.proven.as_deref().unwrap_or_default());
        for count in &batch.counts {
            call.arg(count.lane());
        }
        for count in &batch.counts {
            call.arg(count.count());
        }
        batch.settle(self.link.invoke(&call).await);
    }

    /// Wipes the cached keys of a token that an advance has found to be gone.
    fn uncache_if_ended(&self, token: Token, advance: Advance) {
        if advance == Advance::Unknown {
            self.cache.remove(token);
        }
    }

    /// Ends the tokens of one index whose members match `pattern`. Each call of the script scans
    /// only a part of the index, so that Redis serves requests in between.
    async fn remove_matching(&self, shard: u8, index: u8, pattern: &str) -> Result<(), BoxError> {
        let mut cursor = SCAN_START.to_owned();
        loop {
            let mut call = self.script_call("sweep", shard);
            call.arg(index).arg(&cursor).arg(pattern);
            cursor = self.link.invoke(&call).await?;
            if cursor == SCAN_START {
                return Ok(());
            }
        }
    }
}

impl TokenStore for RedisTokenStore {
    async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        let pseudonym = self.key.pseudonym(arrangement.peer().id());
        let member = HEXLOWER.encode(token.as_bytes()) + &pseudonym;

        let mut call = self.token_call("insert", token);
        call.arg(self.limits.unused_timeout.as_millis() as u64);
        call.arg(quota_per_shard(self.limits.unused_capacity));
        call.arg(self.limits.max_age.as_millis() as u64);
        call.arg(member);
        call.arg(self.key.seal(token, &arrangement));
        self.link.invoke(&call).await
    }

    async fn get(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        let arrangement = match self.cache.get(token) {
            Some(cached) => Some(cached),
            None => boxed_slow_path(|| self.read(token)).await?,
        };
        // Someone who can write to Redis could put an old record back. The time of creation is
        // inside the encrypted entry, so checking it here stops that once the token is too old.
        Ok(arrangement.filter(|found| found.age() < self.limits.max_age))
    }

    async fn advance(&self, token: Token, count: Count) -> Result<Advance, BoxError> {
        let mut call = self.advance_call("advance", token);
        call.arg(padded(count.get()));
        call.arg(padded(count.of_response()));

        let advance = advance_of(self.link.invoke(&call).await?);
        self.uncache_if_ended(token, advance);
        Ok(advance)
    }

    async fn advance_lane(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Arrangement>,
    ) -> Result<Advance, BoxError> {
        let proven = proven.map(|proven| self.key.seal(token, &proven));
        let joined = self.batches.join(token, count, proven);
        if let Some(batch) = joined.opened {
            // The batch gets a task of its own, since this caller may hang up while others wait.
            tokio::spawn(self.clone().send_batch(token, batch));
        }

        let outcome = joined.outcome.await?;
        let advance = outcome?;
        self.uncache_if_ended(token, advance);
        Ok(advance)
    }

    async fn count_working(&self) -> Result<Option<usize>, BoxError> {
        let mut total: usize = 0;
        for shard in 0..SHARDS {
            let in_shard = self.link.invoke(&self.script_call("count", shard)).await?;
            total = total.saturating_add(in_shard);
        }
        Ok(Some(total))
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        self.cache.remove(token);
        self.link.invoke(&self.token_call("remove", token)).await
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.cache.retain(|cached| cached.peer().id() != peer);

        let pattern = format!("*{}", self.key.pseudonym(peer));
        for shard in 0..SHARDS {
            // Unused tokens come first. In the other order, a token that started working between
            // the two scans would escape both.
            self.remove_matching(shard, UNUSED_INDEX, &pattern).await?;
            self.remove_matching(shard, WORKING_INDEX, &pattern).await?;
        }
        Ok(())
    }
}

// These auto traits are part of the released API, and the cache's map does not have them. They hold
// all the same, since a panic leaves the map with whole entries only.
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

/// One shard's share of a capacity, rounded up and capped to a number that Lua holds exactly.
fn quota_per_shard(capacity: usize) -> usize {
    capacity.div_ceil(SHARDS.into()).min(u32::MAX as usize)
}

/// The start of each key in `shard`. The braces make the shard's number the key's hash tag.
fn prefix(shard: u8) -> String {
    format!("httpsec:{{{shard}}}:")
}

fn token_key(token: Token) -> String {
    prefix(shard(token)) + &HEXLOWER.encode(token.as_bytes())
}

/// A count of HTTPsec/1.0, padded with zeros to the 39 digits of the largest `u128`. Lua has no
/// integers this large, so the script compares counts as text.
fn padded(count: u128) -> String {
    format!("{count:039}")
}
