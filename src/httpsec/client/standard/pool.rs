//! The arrangements that an identity has with a server.
//!
//! An arrangement's counts are strictly ordered, so it carries one request at a time. A pool keeps
//! the idle ones, as an HTTP/1.1 client keeps connections, and initializes more when all are busy.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;

use http::request::Parts;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::pools;
use crate::httpsec::client::route::Route;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::{Transport, acquire_permit};
use crate::httpsec::protocol::standard::{Count, Keys};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Error, ErrorKind, Identity, Peer};
use crate::support::task::{boxed_slow_path, lock};

/// How many initializations a pool runs at once. The other calls of a burst wait, and often get an
/// arrangement that has become idle meanwhile, so they do not fill the responder's queue.
const MAX_INITIALIZING: usize = 8;

/// The arrangements of one identity with one server.
pub(in crate::httpsec::client) struct Pool {
    pub(super) identity: Identity,
    /// The index of the group that worked last, among those that the settings offer.
    pub(super) last_group: AtomicUsize,
    /// One permit for each request that may be in flight.
    request_permits: Semaphore,
    /// One permit for each initialization that may be running.
    initialization_permits: Semaphore,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The most recently used is last and is taken first, so that a quiet client keeps few alive.
    #[expect(
        clippy::vec_box,
        reason = "moving keys would leave copies that nothing wipes"
    )]
    idle: Vec<Box<StandardArrangement>>,
    /// Goes up each time that all arrangements are discarded. One that was leased in an earlier
    /// epoch is not taken back.
    epoch: u64,
}

/// What an initialization leaves with the requester.
pub(super) struct StandardArrangement {
    /// The responder's name for the arrangement. Other implementations may use any text.
    pub(super) token: String,
    pub(super) keys: Keys,
    /// The responder.
    pub(super) peer: Peer,
    pub(super) route: Route,
    /// The count of the next request.
    next_count: u128,
    created: Instant,
    last_used: Instant,
    /// Whether an exchange has run to its end. Until a request has reached it, a responder keeps a
    /// token only briefly, so such an arrangement is not worth keeping idle.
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
            last_group: AtomicUsize::new(0),
            request_permits: Semaphore::new(
                settings.standard.pool_size.clamp(1, Semaphore::MAX_PERMITS),
            ),
            initialization_permits: Semaphore::new(MAX_INITIALIZING),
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
    /// An arrangement with a responder that is still trusted, for one request. If one has to be
    /// made, the initialization goes the way of `head`.
    pub(super) async fn lease(
        &self,
        settings: &Settings,
        head: &mut Parts,
        destination: &Destination,
        transport: &mut impl Transport,
    ) -> Result<Lease<'_>, Error> {
        let permit = acquire_permit(&self.request_permits, transport).await;
        let approved = match self.take_idle(settings).await? {
            Some(idle) => idle,
            None => {
                boxed_slow_path(|| self.wait_or_initialize(settings, head, destination, transport))
                    .await?
            }
        };
        Ok(Lease {
            pool: self,
            arrangement: Some(approved.arrangement),
            approval: approved.approval,
            epoch: approved.epoch,
            is_sound: true,
            _permit: permit,
        })
    }

    /// The idle arrangement that was used last, among those that are fresh and still trusted. The
    /// others that it meets are dropped.
    async fn take_idle(&self, settings: &Settings) -> Result<Option<Approved>, Error> {
        let now = Instant::now();
        let is_idle_too_long = |arrangement: &StandardArrangement| {
            now.duration_since(arrangement.last_used) >= settings.idle_timeout
        };
        loop {
            let (mut arrangement, epoch) = {
                let mut state = lock(&self.state);
                let oldest_first = state.idle.iter();
                let expired = oldest_first
                    .take_while(|idle| is_idle_too_long(idle))
                    .count();
                state.idle.drain(..expired);
                let Some(arrangement) = state.idle.pop() else {
                    return Ok(None);
                };
                (arrangement, state.epoch)
            };
            let is_too_old = now.duration_since(arrangement.created) >= settings.max_age;
            if is_too_old || is_idle_too_long(&arrangement) {
                continue;
            }

            let approval = match settings
                .verifier
                .approve_request(&arrangement.peer, now)
                .await
            {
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

    /// Waits for its turn to initialize, and does so unless an arrangement is idle by then.
    async fn wait_or_initialize(
        &self,
        settings: &Settings,
        head: &mut Parts,
        destination: &Destination,
        transport: &mut impl Transport,
    ) -> Result<Approved, Error> {
        transport.release();
        let work = async {
            let _permit = self.initialization_permits.acquire().await;
            if let Some(idle) = self.take_idle(settings).await? {
                return Ok(idle);
            }
            let arrangement = self
                .initialize(settings, head, destination, transport)
                .await?;
            let approval = settings
                .verifier
                .approve_request(&arrangement.peer, Instant::now())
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
    /// The pool's epoch when the arrangement was taken or made.
    epoch: u64,
}

/// An arrangement that one call has to itself.
///
/// Dropping the lease gives the arrangement back. That is safe for a cancelled call too, since the
/// next request has a higher count.
pub(super) struct Lease<'a> {
    pool: &'a Pool,
    /// It is `None` only while the lease is being dropped.
    arrangement: Option<Box<StandardArrangement>>,
    pub(super) approval: Approval,
    epoch: u64,
    /// It is false once an exchange has gone wrong.
    is_sound: bool,
    _permit: SemaphorePermit<'a>,
}

impl Lease<'_> {
    /// Takes the count for a request, and skips those of the `responses` that it may get (section
    /// 4.10).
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

    /// Notes how the exchange ended. Without a verified response the arrangement is not used again
    /// (section 7.4).
    pub(super) fn note_outcome(&mut self, is_verified: bool) {
        self.is_sound = is_verified;
        if let Some(arrangement) = &mut self.arrangement {
            arrangement.is_confirmed = true;
        }
    }

    /// Drops all the pool's arrangements, idle or leased.
    pub(super) fn discard_all(self) {
        let mut state = lock(&self.pool.state);
        // Calls that were in flight together get their challenges together. Only the first
        // discards, or they would end each other's new arrangements.
        if state.epoch == self.epoch {
            state.epoch += 1;
            state.idle.clear();
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let Some(arrangement) = self.arrangement.take() else {
            return;
        };
        if self.is_sound && arrangement.is_confirmed {
            let mut state = lock(&self.pool.state);
            if state.epoch == self.epoch {
                state.idle.push(arrangement);
            }
        }
    }
}
