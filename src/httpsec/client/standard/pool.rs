//! Arrangements that wait for their next request. Counts are strictly ordered, so each carries one at a time.

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};

use dashmap::DashMap;
use foldhash::quality::RandomState;
use http::Uri;
use http::request::Parts;
use http::uri::Authority;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::standard::{Count, Keys};
use crate::httpsec::{Error, ErrorKind, Identity, Peer};
use crate::support::task::lock;

const MAX_ORIGINS: usize = 1024;
const MAX_POOLS_PER_ORIGIN: usize = 1024;
/// A burst of calls waits for these and for each other's arrangements, and does not fill the responder's queue.
const MAX_INITIALIZING: usize = 8;

#[derive(Default)]
pub(in crate::httpsec::client) struct Pools(DashMap<Box<str>, Vec<Arc<Pool>>, RandomState>);

/// The arrangements of one identity with one server.
pub(super) struct Pool {
    pub(super) identity: Identity,
    /// Where the requests go, which a `Host` header can set apart from the origin.
    authority: Option<Authority>,
    /// Which of the settings' groups worked last.
    pub(super) group: AtomicUsize,
    slots: Semaphore,
    initializing: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The most recently used is last, so that a quiet client keeps few alive.
    #[expect(clippy::vec_box, reason = "moving keys would leave copies that nothing wipes")]
    idle: Vec<Box<Arrangement>>,
    /// Arrangements that were leased in an earlier epoch are not taken back.
    epoch: u64,
}

pub(super) struct Arrangement {
    pub(super) token: String,
    pub(super) keys: Keys,
    pub(super) peer: Peer,
    next_count: u128,
    created: Instant,
    last_used: Instant,
    /// A responder keeps a token only briefly until a request has used it.
    is_confirmed: bool,
}

impl Arrangement {
    pub(super) fn new(token: String, keys: Keys, peer: Peer) -> Box<Self> {
        let now = Instant::now();
        Box::new(Self { token, keys, peer, next_count: 1, created: now, last_used: now, is_confirmed: false })
    }
}

impl Pools {
    pub(super) fn get(
        &self,
        destination: &Destination,
        uri: &Uri,
        identity: &Identity,
        settings: &Settings,
    ) -> Arc<Pool> {
        let (origin, authority) = (destination.origin(), uri.authority());
        let find = |pools: &[Arc<Pool>]| {
            let is_same_place = |pool: &Pool| {
                pool.authority.as_ref().map(Authority::as_str) == authority.map(Authority::as_str)
            };
            pools.iter().find(|pool| pool.identity.is_same(identity) && is_same_place(pool)).cloned()
        };
        if let Some(pool) = self.0.get(origin).and_then(|pools| find(&pools)) {
            return pool;
        }
        if self.0.len() >= MAX_ORIGINS {
            let unused = self
                .0
                .iter()
                .filter_map(|entry| Some((unused_since(entry.value())?, entry.key().clone())))
                .min();
            unused.and_then(|(_, origin)| self.0.remove(&origin));
        }
        let mut pools = self.0.entry(origin.into()).or_default();
        find(&pools).unwrap_or_else(|| {
            if pools.len() >= MAX_POOLS_PER_ORIGIN {
                let unused = pools
                    .chunks(1)
                    .enumerate()
                    .filter_map(|(at, pool)| Some((unused_since(pool)?, at)))
                    .min();
                unused.map(|(_, at)| pools.swap_remove(at));
            }
            let pool = Arc::new(Pool {
                identity: identity.clone(),
                authority: authority.cloned(),
                group: AtomicUsize::new(0),
                slots: Semaphore::new(settings.pool_size.clamp(1, Semaphore::MAX_PERMITS)),
                initializing: Semaphore::new(MAX_INITIALIZING),
                state: Mutex::default(),
            });
            pools.push(pool.clone());
            pool
        })
    }
}

/// When the pools were last used, if ever, unless a call is using one now.
fn unused_since(pools: &[Arc<Pool>]) -> Option<Option<Instant>> {
    let last_used = |pool: &Arc<Pool>| lock(&pool.state).idle.last().map(|arrangement| arrangement.last_used);
    pools.iter().all(|pool| Arc::strong_count(pool) == 1).then(|| pools.iter().filter_map(last_used).max())
}

impl Pool {
    /// An arrangement with a responder that is still trusted, for one request.
    pub(super) async fn lease(
        &self,
        settings: &Settings,
        request: (&mut Parts, &Destination),
        transport: &mut impl Transport,
    ) -> Result<Lease<'_>, Error> {
        let slot = match self.slots.try_acquire() {
            Ok(slot) => slot,
            Err(_) => {
                transport.release();
                self.slots.acquire().await.expect("it is never closed")
            }
        };
        let (arrangement, epoch) = match self.take_idle(settings).await? {
            Some(idle) => idle,
            None => Box::pin(self.wait_or_initialize(settings, request, transport)).await?,
        };
        Ok(Lease { pool: self, arrangement: Some(arrangement), epoch, is_sound: true, _slot: slot })
    }

    async fn take_idle(&self, settings: &Settings) -> Result<Option<(Box<Arrangement>, u64)>, Error> {
        let now = Instant::now();
        let is_idle_too_long =
            |arrangement: &Arrangement| now.duration_since(arrangement.last_used) >= settings.idle_timeout;
        loop {
            let (mut arrangement, epoch) = {
                let mut state = lock(&self.state);
                let retired = state.idle.iter().take_while(|oldest| is_idle_too_long(oldest)).count();
                state.idle.drain(..retired);
                let Some(arrangement) = state.idle.pop() else { return Ok(None) };
                (arrangement, state.epoch)
            };
            if is_idle_too_long(&arrangement) || now.duration_since(arrangement.created) >= settings.max_age {
                continue;
            }
            match settings.verifier.confirm(&arrangement.peer, now).await {
                // The responder may have a new key by now, so initializing gives the better answer.
                Err(error) if error.kind() == ErrorKind::UntrustedPeer => continue,
                result => result?,
            }
            arrangement.last_used = now;
            return Ok(Some((arrangement, epoch)));
        }
    }

    async fn wait_or_initialize(
        &self,
        settings: &Settings,
        (head, destination): (&mut Parts, &Destination),
        transport: &mut impl Transport,
    ) -> Result<(Box<Arrangement>, u64), Error> {
        transport.release();
        let work = async {
            let _turn = self.initializing.acquire().await;
            if let Some(idle) = self.take_idle(settings).await? {
                return Ok(idle);
            }
            let arrangement = self.initialize(settings, head, destination, transport).await?;
            Ok((arrangement, lock(&self.state).epoch))
        };
        let (origin, limit) = (destination.origin(), settings.initialization_timeout);
        let late = || {
            Error::new(
                ErrorKind::Timeout,
                format_args!("initializing with {origin} took over {limit:?}; the request was not sent"),
            )
        };
        tokio::time::timeout(limit, work).await.map_err(|_| late())?
    }
}

/// Dropping it gives the arrangement back, also when the call is cancelled: its count is spent by then.
pub(super) struct Lease<'a> {
    pool: &'a Pool,
    arrangement: Option<Box<Arrangement>>,
    epoch: u64,
    is_sound: bool,
    _slot: SemaphorePermit<'a>,
}

impl Lease<'_> {
    /// Section 4.10: skips the counts of the responses that the request may get.
    pub(super) fn spend_count(&mut self, responses: u128) -> (&Arrangement, Count) {
        let arrangement = self.arrangement.as_mut().expect("it is there until the drop");
        let count = Count::new(arrangement.next_count).expect("no process lives to send 2^126 requests");
        arrangement.next_count += 1 + responses;
        (arrangement, count)
    }

    /// Records how the exchange ended. A bad one ends the arrangement (section 7.4).
    pub(super) fn settle(&mut self, is_verified: bool) {
        self.is_sound = is_verified;
        if let Some(arrangement) = &mut self.arrangement {
            arrangement.is_confirmed = true;
        }
    }

    pub(super) fn discard_all(self) {
        let mut state = lock(&self.pool.state);
        // Calls that were in flight together get their challenges together, and must not end each other's new ones.
        if state.epoch == self.epoch {
            state.epoch += 1;
            state.idle.clear();
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if let Some(arrangement) =
            self.arrangement.take().filter(|arrangement| self.is_sound && arrangement.is_confirmed)
        {
            let mut state = lock(&self.pool.state);
            if state.epoch == self.epoch {
                state.idle.push(arrangement);
            }
        }
    }
}
