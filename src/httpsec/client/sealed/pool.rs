//! The one arrangement that an identity has with a server, and the calls that share it.
//!
//! An arrangement has a fixed number of lanes, and a lane carries one call at a time, until the
//! head of its response has come. A call first takes a permit, and then [leases](Pool::lease) a
//! lane. If there is no arrangement to lease from, the call [renews](Pool::renew) it with a
//! handshake, while other calls wait for the outcome.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::handshake::SealedArrangement;
use super::replaced::Replaced;
use crate::httpsec::client::pools;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::{Transport, acquire_permit};
use crate::httpsec::protocol::Token;
use crate::httpsec::protocol::sealed::{FreeLanes, LANES, LaneCount};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Error, ErrorKind, Identity};
use crate::support::task::lock;

/// How long an arrangement is used while no request under it has had a response. It is half the
/// time for which a responder, by default, keeps a token that no request has reached.
const UNANSWERED_LIFE: Duration = Duration::from_secs(30);

/// What the sealed calls of one identity to one server share.
pub(in crate::httpsec::client) struct Pool {
    identity: Identity,
    /// One permit for each lane. A call takes a permit first, so there is always a free lane for
    /// it.
    lane_permits: Semaphore,
    state: Mutex<State>,
    /// Locked for the whole of a handshake, so that one runs at a time. It holds the failure of the
    /// last one, for the calls that were waiting for it.
    handshake_lock: tokio::sync::Mutex<Option<HandshakeFailure>>,
}

struct HandshakeFailure {
    error: Error,
    at: Instant,
}

#[derive(Default)]
struct State {
    /// The arrangement that new calls use. One that has been dropped or replaced lives on in the
    /// calls that it still carries.
    current: Option<Current>,
    /// Every request names these tokens, until a request that named them has had a response.
    replaced: Replaced,
}

/// An arrangement, with what the pool knows about its use.
struct Current {
    arrangement: Arc<SealedArrangement>,
    lanes: FreeLanes,
    created: Instant,
    /// When the latest request that got a sealed response was sent. The responder has used the
    /// token since then, so its own idle timer is no older.
    last_served: Option<Instant>,
}

/// What a call gets when it asks for a lane.
pub(super) enum LeaseOutcome<'a> {
    Leased(Lease<'a>),
    /// No arrangement can be used. The call keeps its permit, to [`renew`](Pool::renew) with.
    NeedsHandshake(SemaphorePermit<'a>),
}

impl pools::Pool for Pool {
    fn new(identity: Identity, _: &Settings) -> Self {
        Self {
            identity,
            lane_permits: Semaphore::new(LANES),
            state: Mutex::default(),
            handshake_lock: Default::default(),
        }
    }

    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn last_used(&self) -> Option<Instant> {
        lock(&self.state).current.as_ref()?.last_served
    }
}

impl Pool {
    /// Waits for a permit, and leases a lane if there is a fresh arrangement whose responder is
    /// still trusted.
    pub(super) async fn lease(
        &self,
        settings: &Settings,
        transport: &mut impl Transport,
    ) -> Result<LeaseOutcome<'_>, Error> {
        let permit = acquire_permit(&self.lane_permits, transport).await;
        self.lease_current(settings, permit).await
    }

    /// Makes a new arrangement with `handshake`, and leases a lane of it.
    ///
    /// If another call's handshake is under way, this one waits and shares its outcome.
    pub(super) async fn renew<'a>(
        &'a self,
        settings: &Settings,
        permit: SemaphorePermit<'a>,
        handshake: impl Future<Output = Result<SealedArrangement, Error>>,
    ) -> Result<Lease<'a>, Error> {
        let asked_at = Instant::now();
        let free_lock = self.handshake_lock.try_lock().ok();
        let has_waited = free_lock.is_none();
        let mut last_failure = match free_lock {
            Some(guard) => guard,
            None => self.handshake_lock.lock().await,
        };

        // Another call's handshake may have succeeded or failed meanwhile.
        let permit = match self.lease_current(settings, permit).await? {
            LeaseOutcome::Leased(lease) => return Ok(lease),
            LeaseOutcome::NeedsHandshake(permit) => permit,
        };
        if let Some(failure) = &*last_failure
            && has_waited
            && failure.at >= asked_at
        {
            return Err(failure.error.clone());
        }

        let outcome = shake_hands_and_approve(settings, handshake).await;
        let now = Instant::now();
        *last_failure = match &outcome {
            Err(error) if would_fail_any_call(error) => Some(HandshakeFailure {
                error: error.clone(),
                at: now,
            }),
            _ => None,
        };
        let (arrangement, approval) = outcome?;

        let mut state = lock(&self.state);
        state.current = Some(Current {
            arrangement: Arc::new(arrangement),
            lanes: FreeLanes::default(),
            created: now,
            last_served: None,
        });
        let lane = self.take_lane(&mut state, now).expect("every lane is free");
        Ok(Lease {
            lane,
            approval,
            _permit: permit,
        })
    }

    async fn lease_current<'a>(
        &'a self,
        settings: &Settings,
        permit: SemaphorePermit<'a>,
    ) -> Result<LeaseOutcome<'a>, Error> {
        let now = Instant::now();
        let Some(lane) = self.take_lane_if_fresh(settings, now) else {
            return Ok(LeaseOutcome::NeedsHandshake(permit));
        };
        match settings
            .verifier
            .approve_request(&lane.arrangement.peer, now)
            .await
        {
            Ok(approval) => Ok(LeaseOutcome::Leased(Lease {
                lane,
                approval,
                _permit: permit,
            })),
            // The responder may have a new key by now, so a handshake gives the better answer.
            Err(error) if error.kind() == ErrorKind::UntrustedPeer => {
                lane.drop_arrangement(&mut lock(&self.state));
                Ok(LeaseOutcome::NeedsHandshake(permit))
            }
            Err(error) => Err(error),
        }
    }

    fn take_lane_if_fresh(&self, settings: &Settings, now: Instant) -> Option<Lane<'_>> {
        let mut state = lock(&self.state);
        if !state.current.as_ref()?.is_fresh(settings, now) {
            return None;
        }
        self.take_lane(&mut state, now)
    }

    /// Takes a free lane of the current arrangement, and spends its next count.
    fn take_lane(&self, state: &mut State, now: Instant) -> Option<Lane<'_>> {
        let current = state.current.as_mut()?;
        Some(Lane {
            pool: self,
            count: current.lanes.take()?,
            arrangement: current.arrangement.clone(),
            replaced: state.replaced.clone(),
            needs_proof: current.last_served.is_none(),
            taken_at: now,
            has_response: false,
        })
    }
}

async fn shake_hands_and_approve(
    settings: &Settings,
    handshake: impl Future<Output = Result<SealedArrangement, Error>>,
) -> Result<(SealedArrangement, Approval), Error> {
    let arrangement = handshake.await?;
    let now = Instant::now();
    let approval = settings
        .verifier
        .approve_request(&arrangement.peer, now)
        .await?;
    Ok((arrangement, approval))
}

/// Whether the calls that waited for a handshake should share its `error`.
///
/// An offer goes to the path of the request that needed it. If that path is not protected, or that
/// request is unfit to send, another call's handshake may well succeed.
fn would_fail_any_call(error: &Error) -> bool {
    !matches!(
        error.kind(),
        ErrorKind::Unprotected | ErrorKind::InvalidRequest
    )
}

impl Current {
    /// Whether the arrangement is young and busy enough for the responder to have it still.
    fn is_fresh(&self, settings: &Settings, now: Instant) -> bool {
        let age = now.duration_since(self.created);
        let is_in_use = match self.last_served {
            Some(served) => now.duration_since(served) < settings.idle_timeout,
            None => age < settings.idle_timeout.min(UNANSWERED_LIFE),
        };
        is_in_use && age < settings.max_age
    }
}

/// The right to send one request to a responder that is trusted.
pub(super) struct Lease<'a> {
    /// Fields are dropped in order. The lane comes before the permit, so that it is free by the
    /// time that another call has the permit.
    lane: Lane<'a>,
    pub(super) approval: Approval,
    _permit: SemaphorePermit<'a>,
}

impl Lease<'_> {
    pub(super) fn arrangement(&self) -> &SealedArrangement {
        &self.lane.arrangement
    }

    /// The lane and the count that the request is sent with.
    pub(super) fn count(&self) -> LaneCount {
        self.lane.count
    }

    /// The requester's proof of its key, or nothing once a response has shown that the responder
    /// has it.
    pub(super) fn proof(&self) -> &[u8] {
        if self.lane.needs_proof {
            &self.lane.arrangement.proof
        } else {
            &[]
        }
    }

    /// The tokens that the request names, for the responder to end.
    pub(super) fn replaced_tokens(&self) -> &[Token] {
        self.lane.replaced.tokens()
    }

    /// Has the request name the tokens of its own earlier sends. Other calls may have pushed them
    /// off the pool's list.
    pub(super) fn add_replaced_tokens(&mut self, tokens: &[Token]) {
        for token in tokens {
            self.lane.replaced.add(*token);
        }
    }

    /// Notes that the request's sealed response has opened.
    pub(super) fn note_response(&mut self) {
        self.lane.has_response = true;
    }

    /// Drops the arrangement that this call used, after a 401, and has later requests name its
    /// token.
    pub(super) fn discard_arrangement(&self) {
        let mut state = lock(&self.lane.pool.state);
        self.lane.drop_arrangement(&mut state);
        state.replaced.add(self.lane.arrangement.token);
    }
}

/// A lane that one call holds.
///
/// Dropping it frees the lane, and tells the pool whether the request had a response. That is safe
/// for a cancelled call too, since the lane's next request has a higher count.
struct Lane<'a> {
    pool: &'a Pool,
    arrangement: Arc<SealedArrangement>,
    count: LaneCount,
    /// The tokens that the request names.
    replaced: Replaced,
    /// Whether no request under the arrangement had had a response when the lane was taken.
    needs_proof: bool,
    taken_at: Instant,
    has_response: bool,
}

impl Lane<'_> {
    /// Takes this lane's arrangement out of use. Calls that are refused together must not end each
    /// other's new arrangement, so a newer one stays.
    fn drop_arrangement(&self, state: &mut State) {
        state.current.take_if(|current| self.belongs_to(current));
    }

    fn belongs_to(&self, current: &Current) -> bool {
        Arc::ptr_eq(&current.arrangement, &self.arrangement)
    }
}

impl Drop for Lane<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.pool.state);
        if self.has_response {
            state.replaced.forget(&self.replaced);
        }
        if let Some(current) = &mut state.current
            && self.belongs_to(current)
        {
            current.lanes.release(self.count);
            if self.has_response {
                current.last_served = current.last_served.max(Some(self.taken_at));
            }
        }
    }
}
