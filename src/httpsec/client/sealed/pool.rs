//! The one arrangement that an identity has with a server, and its lanes.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::replaced::Replaced;
use crate::httpsec::client::pools;
use crate::httpsec::client::route::Route;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::Token;
use crate::httpsec::protocol::sealed::{FreeLanes, LANES, LaneCount, Secrets};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Error, ErrorKind, Identity, Peer};
use crate::support::task::lock;

/// Half of what a default responder gives a token that no request has reached.
const UNANSWERED_LIFE: Duration = Duration::from_secs(30);

pub(in crate::httpsec::client) struct Pool {
    identity: Identity,
    /// Whoever has a place finds a free lane.
    places: Semaphore,
    state: Mutex<State>,
    /// Held during a handshake. It has the last one's failure, and when that was.
    turn: tokio::sync::Mutex<Option<(Error, Instant)>>,
}

#[derive(Default)]
struct State {
    current: Option<Current>,
    /// Every request names these, until one that did has been answered.
    replaced: Replaced,
}

pub(super) struct SealedArrangement {
    pub(super) token: Token,
    pub(super) secrets: Secrets,
    pub(super) proof: Vec<u8>,
    pub(super) peer: Peer,
    pub(super) route: Route,
}

/// An arrangement that has been replaced lives on in the calls that it carries.
struct Current {
    arrangement: Arc<SealedArrangement>,
    lanes: FreeLanes,
    created: Instant,
    /// When the latest request that got a sealed response was sent: the responder has used the
    /// token since.
    answered: Option<Instant>,
}

impl pools::Pool for Pool {
    fn new(identity: Identity, _: &Settings) -> Self {
        Self {
            identity,
            places: Semaphore::new(LANES),
            state: Mutex::default(),
            turn: Default::default(),
        }
    }

    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn last_used(&self) -> Option<Instant> {
        lock(&self.state)
            .current
            .as_ref()
            .and_then(|current| current.answered)
    }
}

impl Pool {
    /// A lane to a responder that is still trusted or, if there is no such arrangement, a place to
    /// [`renew`](Self::renew) with.
    pub(super) async fn lease(
        &self,
        settings: &Settings,
        transport: &mut impl Transport,
    ) -> Result<Result<Lease<'_>, SemaphorePermit<'_>>, Error> {
        let place = match self.places.try_acquire() {
            Ok(place) => place,
            Err(_) => {
                transport.release();
                self.places.acquire().await.expect("it is never closed")
            }
        };
        self.lease_current(settings, place).await
    }

    /// Runs `handshake`, unless another caller's has come to an end meanwhile.
    pub(super) async fn renew<'a>(
        &'a self,
        settings: &Settings,
        place: SemaphorePermit<'a>,
        handshake: impl Future<Output = Result<SealedArrangement, Error>>,
    ) -> Result<Lease<'a>, Error> {
        let asked = Instant::now();
        let (mut failure, has_waited) = match self.turn.try_lock() {
            Ok(turn) => (turn, false),
            Err(_) => (self.turn.lock().await, true),
        };
        let place = match self.lease_current(settings, place).await? {
            Ok(lease) => return Ok(lease),
            Err(place) => place,
        };
        if let Some((error, _)) = failure
            .as_ref()
            .filter(|(_, at)| has_waited && *at >= asked)
        {
            return Err(error.clone());
        }
        let approved = async {
            let arrangement = handshake.await?;
            let approval = settings
                .verifier
                .confirm(&arrangement.peer, Instant::now())
                .await?;
            Ok((arrangement, approval))
        };
        let approved = approved.await;
        // Another caller's path may well be behind the layer, and its request fit to send.
        let is_shared = |error: &&Error| {
            !matches!(
                error.kind(),
                ErrorKind::Unprotected | ErrorKind::InvalidRequest
            )
        };
        let now = Instant::now();
        *failure = approved
            .as_ref()
            .err()
            .filter(is_shared)
            .map(|error| (error.clone(), now));
        let (arrangement, approval) = approved?;
        let new = Current {
            arrangement: Arc::new(arrangement),
            lanes: FreeLanes::default(),
            created: now,
            answered: None,
        };
        let mut state = lock(&self.state);
        state.current = Some(new);
        let lane = state.take_lane(now).expect("every lane is free");
        Ok(Lease {
            held: HeldLane { pool: self, lane },
            approval,
            _place: place,
        })
    }

    async fn lease_current<'a>(
        &'a self,
        settings: &Settings,
        place: SemaphorePermit<'a>,
    ) -> Result<Result<Lease<'a>, SemaphorePermit<'a>>, Error> {
        let now = Instant::now();
        let lane = {
            let mut state = lock(&self.state);
            let is_fresh = state
                .current
                .as_ref()
                .is_some_and(|current| current.is_fresh(settings, now));
            if is_fresh { state.take_lane(now) } else { None }
        };
        let Some(lane) = lane else {
            return Ok(Err(place));
        };
        let held = HeldLane { pool: self, lane };
        match settings
            .verifier
            .confirm(&held.lane.arrangement.peer, now)
            .await
        {
            Ok(approval) => Ok(Ok(Lease {
                held,
                approval,
                _place: place,
            })),
            // The responder may have a new key by now, so a handshake gives the better answer.
            Err(error) if error.kind() == ErrorKind::UntrustedPeer => {
                held.drop_arrangement(&mut lock(&self.state));
                Ok(Err(place))
            }
            Err(error) => Err(error),
        }
    }
}

impl Current {
    fn is_fresh(&self, settings: &Settings, now: Instant) -> bool {
        let is_awake = match self.answered {
            Some(answered) => now.duration_since(answered) < settings.idle_timeout,
            None => now.duration_since(self.created) < settings.idle_timeout.min(UNANSWERED_LIFE),
        };
        is_awake && now.duration_since(self.created) < settings.max_age
    }
}

impl State {
    fn take_lane(&mut self, now: Instant) -> Option<Lane> {
        let current = self.current.as_mut()?;
        Some(Lane {
            count: current.lanes.take()?,
            arrangement: current.arrangement.clone(),
            replaced: self.replaced.clone(),
            needs_proof: current.answered.is_none(),
            taken: now,
            is_answered: false,
        })
    }
}

/// The right to send one request to a responder that is trusted.
pub(super) struct Lease<'a> {
    /// It comes before the place, so that the lane is free by the time that another call has the
    /// place.
    held: HeldLane<'a>,
    pub(super) approval: Approval,
    _place: SemaphorePermit<'a>,
}

/// Dropping it frees the lane, also when the call is cancelled: its count is spent by then.
struct HeldLane<'a> {
    pool: &'a Pool,
    lane: Lane,
}

pub(super) struct Lane {
    pub(super) arrangement: Arc<SealedArrangement>,
    pub(super) count: LaneCount,
    /// The tokens that the request names for the responder to end.
    pub(super) replaced: Replaced,
    needs_proof: bool,
    taken: Instant,
    is_answered: bool,
}

impl Lease<'_> {
    /// It rides in each request until a response has opened.
    pub(super) fn proof(&self) -> &[u8] {
        if self.needs_proof {
            &self.arrangement.proof
        } else {
            &[]
        }
    }

    pub(super) fn note_answer(&mut self) {
        self.held.lane.is_answered = true;
    }

    /// Has the request name the tokens of its earlier sends. Other calls may have pushed them off
    /// the pool's list.
    pub(super) fn name_too(&mut self, tokens: &[Token]) {
        for token in tokens {
            self.held.lane.replaced.add(*token);
        }
    }

    /// Drops the arrangement that this call used, after a 401, and has later requests name its
    /// token.
    pub(super) fn discard(&self) {
        let mut state = lock(&self.held.pool.state);
        self.held.drop_arrangement(&mut state);
        state.replaced.add(self.arrangement.token);
    }
}

impl std::ops::Deref for Lease<'_> {
    type Target = Lane;

    fn deref(&self) -> &Lane {
        &self.held.lane
    }
}

impl HeldLane<'_> {
    /// Calls that are refused together must not end each other's new arrangement.
    fn drop_arrangement(&self, state: &mut State) {
        state.current.take_if(|current| self.is_of(current));
    }

    fn is_of(&self, current: &Current) -> bool {
        Arc::ptr_eq(&current.arrangement, &self.lane.arrangement)
    }
}

impl Drop for HeldLane<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.pool.state);
        if self.lane.is_answered {
            state.replaced.forget(&self.lane.replaced);
        }
        if let Some(current) = state.current.as_mut().filter(|current| self.is_of(current)) {
            current.lanes.release(self.lane.count);
            current.answered = current
                .answered
                .max(self.lane.is_answered.then_some(self.lane.taken));
        }
    }
}
