//! Whether one peer is still trusted, for as long as anything of that peer's is open.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::Instant;
use tracing::Instrument;

use super::current::{Acceptance, CurrentTrust};
use super::cutter::BodyCutter;
use crate::httpsec::{Error, ErrorKind, Peer};
use crate::support::task::{boxed_slow_path, lock};

/// While a source of trust is down, what is open goes on for this long after the source last
/// vouched for the peer.
const GRACE: Duration = Duration::from_secs(5 * 60);
/// How often what is open asks a source that is down.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// A silent message asks no more often than this, even under a trust that is asked for every
/// request.
const MIN_SILENT_INTERVAL: Duration = Duration::from_secs(1);

/// A layer's trust in one peer, which all of that peer's requests and open messages share.
///
/// It holds for a while after the trust has accepted the peer. Whoever needs it after that asks
/// again, and all who need it meanwhile wait for the same answer. Once it is withdrawn it stays so,
/// and a later request starts a new one.
#[derive(Clone)]
pub(crate) struct Approval(Arc<Shared>);

struct Shared {
    peer: Peer,
    current: Arc<CurrentTrust>,
    created: Instant,
    /// For how many nanoseconds after `created` it holds. Every record reads this, so that needs no
    /// lock. It is written only under the lock of `state`.
    holds_for: AtomicU64,
    state: Mutex<State>,
    /// Signals each answer, each replacement of the trust, and the withdrawal.
    changed: Notify,
    /// It is locked before `state`, never after.
    cutter: Mutex<BodyCutter>,
}

struct State {
    withdrawal: Option<Error>,
    /// Why the latest question got no verdict.
    outage: Option<Error>,
    /// Until when open messages outlast an outage. They do not if a pin or a CA accepted the peer
    /// last: the question only reaches a source once that has stopped vouching.
    grace_ends: Option<Instant>,
    /// When a silent message asks next.
    next_question: Instant,
    is_asking: bool,
    answers: u64,
    /// Whether the latest answer came from the trust that is in force.
    is_answer_current: bool,
    /// How often the trust has been replaced. An answer from an earlier trust is ignored.
    replacements: u64,
    /// The runtime that asked last, for a body that is read outside of any.
    runtime: Handle,
}

impl Approval {
    /// It does not hold until it has been [renewed](Self::renew).
    pub(super) fn new(peer: Peer, current: Arc<CurrentTrust>) -> Self {
        let now = Instant::now();
        let state = State {
            withdrawal: None,
            outage: None,
            grace_ends: None,
            next_question: now,
            is_asking: false,
            answers: 0,
            is_answer_current: false,
            replacements: 0,
            runtime: Handle::current(),
        };
        Self(Arc::new(Shared {
            peer,
            current,
            created: now,
            holds_for: AtomicU64::new(0),
            state: Mutex::new(state),
            changed: Notify::new(),
            cutter: Mutex::default(),
        }))
    }

    pub(super) fn peer(&self) -> &Peer {
        &self.0.peer
    }

    /// Whether the peer is trusted without a new question.
    pub(super) fn holds_at(&self, now: Instant) -> bool {
        self.nanoseconds_until(now) < self.0.holds_for.load(SeqCst)
    }

    /// Whether a request or a message has it, beside the verifier.
    pub(super) fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Why it was withdrawn, if it was.
    pub(super) fn withdrawal(&self) -> Option<Error> {
        self.state().withdrawal.clone()
    }

    /// The error for a call that has failed. If its body was cut, the transport's own error does
    /// not say why.
    pub(crate) fn explain(&self, failure: Error) -> Error {
        self.withdrawal().map_or(failure, Error::into_cut)
    }

    /// Waits for the trust's next answer. An outage is an error, as it must be for a new request.
    pub(super) async fn renew(&self) -> Result<(), Error> {
        let started = Instant::now();
        let (answers_before, is_joining) = {
            let state = self.state();
            (state.answers, state.is_asking)
        };
        loop {
            let changed = self.0.changed.notified();
            {
                let state = self.state();
                state.check_not_withdrawn()?;
                let new_answers = state.answers - answers_before;
                // A question that was already running may have read its source longer ago than the
                // trust allows.
                let is_recent = new_answers > u64::from(is_joining) || self.holds_at(started);
                if new_answers > 0
                    && state.is_answer_current
                    && (is_recent || state.outage.is_some())
                {
                    return state.outage.clone().map_or(Ok(()), Err);
                }
                self.ask(state);
            }
            changed.await;
        }
    }

    /// Checks that a message which has begun may go on.
    pub(crate) async fn confirm(&self) -> Result<(), Error> {
        if self.is_confirmed() {
            return Ok(());
        }
        boxed_slow_path(|| self.confirm_by_asking()).await
    }

    /// Whether [`confirm`](Self::confirm) has nothing to wait for, and would succeed.
    pub(super) fn is_confirmed(&self) -> bool {
        let now = Instant::now();
        self.holds_at(now) || self.is_in_grace(now)
    }

    /// Whether the latest answer is too old for anything new to pass on it.
    pub(super) fn is_overdue(&self) -> bool {
        !self.is_confirmed() && Instant::now() >= self.state().next_question
    }

    pub(super) async fn confirm_by_asking(&self) -> Result<(), Error> {
        // Every failure but an outage within the grace is a withdrawal.
        let renewed = self.renew().await;
        renewed
            .or_else(|_| self.state().check_not_withdrawn())
            .map_err(Error::into_cut)
    }

    /// Asks whenever that is due, for a message that is silent, and returns why the approval was
    /// withdrawn.
    pub(super) async fn until_withdrawn(&self) -> Error {
        loop {
            let changed = self.0.changed.notified();
            let timer = {
                let state = self.state();
                if let Some(withdrawal) = &state.withdrawal {
                    return withdrawal.clone().into_cut();
                }
                if Instant::now() < state.next_question {
                    let runtime = state.runtime();
                    let _entered = runtime.enter();
                    Some(tokio::time::sleep_until(state.next_question))
                } else {
                    self.ask(state);
                    None
                }
            };
            match timer {
                Some(timer) => tokio::select! {
                    () = changed => {}
                    () = timer => {}
                },
                None => changed.await,
            }
        }
    }

    pub(super) fn cutter(&self) -> MutexGuard<'_, BodyCutter> {
        lock(&self.0.cutter)
    }

    pub(super) fn runtime(&self) -> Handle {
        self.state().runtime()
    }

    /// Forgets what an earlier trust has said, so that nothing passes until the new one has
    /// answered.
    pub(super) fn note_new_trust(&self) {
        let mut state = self.state();
        self.0.holds_for.store(0, SeqCst);
        state.replacements += 1;
        state.is_answer_current = false;
        state.is_asking = false;
        state.outage = None;
        state.next_question = Instant::now();
        drop(state);
        self.0.changed.notify_waiters();
    }

    /// Cuts everything that depends on it.
    pub(super) fn withdraw(&self, reason: Error) {
        let mut state = self.state();
        self.0.holds_for.store(0, SeqCst);
        state.withdrawal.get_or_insert(reason);
        drop(state);
        self.0.changed.notify_waiters();
    }

    /// A source that is down may take seconds to say so. Messages do not wait for it again within
    /// the grace.
    #[cold]
    fn is_in_grace(&self, now: Instant) -> bool {
        let state = self.state();
        let is_in_grace =
            state.withdrawal.is_none() && state.outage.is_some() && state.has_grace_at(now);
        if is_in_grace && now >= state.next_question {
            self.ask(state);
        }
        is_in_grace
    }

    /// Starts a question, unless one is running. It has a task of its own, since whoever asked may
    /// never be polled again.
    fn ask(&self, mut state: MutexGuard<'_, State>) {
        if state.is_asking {
            return;
        }
        state.is_asking = true;
        let runtime = state.runtime();
        state.runtime = runtime.clone();
        let question = Question {
            approval: self.clone(),
            replacements: state.replacements,
            answer: None,
        };
        // A runtime that is shutting down drops the question at once, which takes the lock.
        drop(state);
        runtime.spawn(question.run().in_current_span());
    }

    fn settle(&self, replacements: u64, answer: Answer) {
        let mut state = self.state();
        if state.replacements != replacements || state.withdrawal.is_some() {
            return;
        }
        let now = Instant::now();
        state.is_asking = false;
        state.answers += 1;
        state.is_answer_current = true;
        match answer.verdict {
            Ok(Acceptance {
                recheck_after,
                can_be_down,
            }) => {
                self.0
                    .holds_for
                    .store(self.nanoseconds_until(answer.asked + recheck_after), SeqCst);
                state.outage = None;
                state.grace_ends = can_be_down.then_some(answer.asked + GRACE);
                state.next_question = now + recheck_after.max(MIN_SILENT_INTERVAL);
            }
            Err(error) => {
                self.0.holds_for.store(0, SeqCst);
                let is_outage = error.kind() == ErrorKind::Unavailable;
                match state.grace_ends.filter(|end| is_outage && now < *end) {
                    Some(grace_ends) => {
                        state.outage = Some(error);
                        state.next_question = grace_ends.min(now + RETRY_INTERVAL);
                    }
                    None => state.withdrawal = Some(error),
                }
            }
        }
        drop(state);
        self.0.changed.notify_waiters();
    }

    fn nanoseconds_until(&self, time: Instant) -> u64 {
        time.duration_since(self.0.created)
            .as_nanos()
            .try_into()
            .unwrap_or(u64::MAX)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0.state)
    }
}

impl State {
    fn check_not_withdrawn(&self) -> Result<(), Error> {
        self.withdrawal.clone().map_or(Ok(()), Err)
    }

    fn has_grace_at(&self, now: Instant) -> bool {
        self.grace_ends.is_some_and(|end| now < end)
    }

    fn runtime(&self) -> Handle {
        Handle::try_current().unwrap_or_else(|_| self.runtime.clone())
    }
}

/// A question to the trust. It is settled when it is dropped, so that a source which panics leaves
/// nobody waiting.
struct Question {
    approval: Approval,
    replacements: u64,
    answer: Option<Answer>,
}

struct Answer {
    asked: Instant,
    verdict: Result<Acceptance, Error>,
}

impl Question {
    async fn run(mut self) {
        let Shared { current, peer, .. } = &*self.approval.0;
        let asked = Instant::now();
        let verdict = current.ask_about(peer).await;
        self.answer = Some(Answer { asked, verdict });
    }
}

impl Drop for Question {
    fn drop(&mut self) {
        let answer = self.answer.take().unwrap_or_else(|| {
            let id = self.approval.peer().id();
            let message = format_args!(
                "a source of trust panicked or was stopped while it was asked about {id}"
            );
            Answer {
                asked: Instant::now(),
                verdict: Err(Error::new(ErrorKind::Unavailable, message)),
            }
        });
        self.approval.settle(self.replacements, answer);
    }
}
