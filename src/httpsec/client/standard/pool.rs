//! Arrangements that wait for their next request. Counts are strictly ordered, so each carries one
//! at a time.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;

use http::request::Parts;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::pools;
use crate::httpsec::client::route::Route;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::standard::{Count, Keys};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Error, ErrorKind, Identity, Peer};
use crate::support::task::{boxed_slow_path, lock};

/// A burst of calls waits for these and for each other's arrangements, and does not fill the
/// responder's queue.
const MAX_INITIALIZING: usize = 8;

/// The arrangements of one identity with one server.
pub(in crate::httpsec::client) struct Pool {
    pub(super) identity: Identity,
    /// Which of the settings' groups worked last.
    pub(super) group: AtomicUsize,
    slots: Semaphore,
    initializing: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The most recently used is last, so that a quiet client keeps few alive.
    #[expect(
        clippy::vec_box,
        reason = "moving keys would leave copies that nothing wipes"
    )]
    idle: Vec<Box<StandardArrangement>>,
    /// Arrangements that were leased in an earlier epoch are not taken back.
    epoch: u64,
}

pub(super) struct StandardArrangement {
    pub(super) token: String,
    pub(super) keys: Keys,
    pub(super) peer: Peer,
    pub(super) route: Route,
    next_count: u128,
    created: Instant,
    last_used: Instant,
    /// A responder keeps a token only briefly until a request has used it.
    is_confirmed: bool,
}

impl StandardArrangement {
    pub(super) fn new(token: String, keys: Keys, peer: Peer, route: Route) -> Box<Self> {
        let now = Instant::now();
        Box::new(Self {
            token,
            keys,
            peer,
            route,
            next_count: 1,
            created: now,
            last_used: now,
            is_confirmed: false,
        })
    }
}

impl pools::Pool for Pool {
    fn new(identity: Identity, settings: &Settings) -> Self {
        Self {
            identity,
            group: AtomicUsize::new(0),
            slots: Semaphore::new(settings.standard.pool_size.clamp(1, Semaphore::MAX_PERMITS)),
            initializing: Semaphore::new(MAX_INITIALIZING),
            state: Mutex::default(),
        }
    }

    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn last_used(&self) -> Option<Instant> {
        lock(&self.state)
            .idle
            .last()
            .map(|arrangement| arrangement.last_used)
    }
}

impl Pool {
    /// An arrangement with a responder that is still trusted, for one request.
    pub(super) async fn lease(
        &self,
        settings: &Settings,
        head: &mut Parts,
        destination: &Destination,
        transport: &mut impl Transport,
    ) -> Result<Lease<'_>, Error> {
        let slot = match self.slots.try_acquire() {
            Ok(slot) => slot,
            Err(_) => {
                transport.release();
                self.slots.acquire().await.expect("it is never closed")
            }
        };
        let Approved {
            arrangement,
            approval,
            epoch,
        } = match self.take_idle(settings).await? {
            Some(idle) => idle,
            None => {
                boxed_slow_path(|| self.wait_or_initialize(settings, head, destination, transport))
                    .await?
            }
        };
        Ok(Lease {
            pool: self,
            arrangement: Some(arrangement),
            approval,
            epoch,
            is_sound: true,
            _slot: slot,
        })
    }

    async fn take_idle(&self, settings: &Settings) -> Result<Option<Approved>, Error> {
        let now = Instant::now();
        let is_idle_too_long = |arrangement: &StandardArrangement| {
            now.duration_since(arrangement.last_used) >= settings.idle_timeout
        };
        loop {
            let (mut arrangement, epoch) = {
                let mut state = lock(&self.state);
                let retired = state
                    .idle
                    .iter()
                    .take_while(|oldest| is_idle_too_long(oldest))
                    .count();
                state.idle.drain(..retired);
                let Some(arrangement) = state.idle.pop() else {
                    return Ok(None);
                };
                (arrangement, state.epoch)
            };
            if is_idle_too_long(&arrangement)
                || now.duration_since(arrangement.created) >= settings.max_age
            {
                continue;
            }
            let approval = match settings.verifier.confirm(&arrangement.peer, now).await {
                // The responder may have a new key by now, so initializing gives the better answer.
                Err(error) if error.kind() == ErrorKind::UntrustedPeer => continue,
                result => result?,
            };
            arrangement.last_used = now;
            return Ok(Some(Approved {
                arrangement,
                approval,
                epoch,
            }));
        }
    }

    async fn wait_or_initialize(
        &self,
        settings: &Settings,
        head: &mut Parts,
        destination: &Destination,
        transport: &mut impl Transport,
    ) -> Result<Approved, Error> {
        transport.release();
        let work = async {
            let _turn = self.initializing.acquire().await;
            if let Some(idle) = self.take_idle(settings).await? {
                return Ok(idle);
            }
            let arrangement = self
                .initialize(settings, head, destination, transport)
                .await?;
            let approval = settings
                .verifier
                .confirm(&arrangement.peer, Instant::now())
                .await?;
            Ok(Approved {
                arrangement,
                approval,
                epoch: lock(&self.state).epoch,
            })
        };
        settings.limit_handshake(destination.origin(), work).await
    }
}

/// An arrangement whose responder is trusted.
struct Approved {
    arrangement: Box<StandardArrangement>,
    approval: Approval,
    epoch: u64,
}

/// Dropping it gives the arrangement back, also when the call is cancelled: its count is spent by
/// then.
pub(super) struct Lease<'a> {
    pool: &'a Pool,
    arrangement: Option<Box<StandardArrangement>>,
    pub(super) approval: Approval,
    epoch: u64,
    is_sound: bool,
    _slot: SemaphorePermit<'a>,
}

impl Lease<'_> {
    /// Section 4.10: skips the counts of the responses that the request may get.
    pub(super) fn spend_count(&mut self, responses: u128) -> (&StandardArrangement, Count) {
        let arrangement = self
            .arrangement
            .as_mut()
            .expect("it is there until the drop");
        let count =
            Count::new(arrangement.next_count).expect("no process lives to send 2^126 requests");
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
        // Calls that were in flight together get their challenges together, and must not end each
        // other's new ones.
        if state.epoch == self.epoch {
            state.epoch += 1;
            state.idle.clear();
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if let Some(arrangement) = self
            .arrangement
            .take()
            .filter(|arrangement| self.is_sound && arrangement.is_confirmed)
        {
            let mut state = lock(&self.pool.state);
            if state.epoch == self.epoch {
                state.idle.push(arrangement);
            }
        }
    }
}
