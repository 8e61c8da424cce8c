//! Tracks whether one peer is still trusted, for as long as that peer has anything open.
//!
//! An approval is in one of four conditions:
//!
//! | Condition | A new request | An open message |
//! |---|---|---|
//! | Holding: the trust accepted the peer lately | Passes | Passes |
//! | Lapsed: that answer is too old, or there is none | Waits for an answer | Waits for an answer |
//! | In grace: the source that accepted the peer is down | Asks, and fails if still down | Passes |
//! | Withdrawn: by a refusal, an outage with no grace left, or `end_tokens` | Starts a new approval | Fails |
//!
//! A *question* is one call of the trust about the peer. It runs in a task of its own, and
//! everything that waits for the approval shares its *answer*.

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

/// While a source of trust is down, open messages go on for this long after the source last vouched
/// for the peer.
const GRACE: Duration = Duration::from_secs(5 * 60);
/// How often open messages ask a source that is down.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// A silent message asks no more often than this. With a recheck interval of zero, it would
/// otherwise ask without pause.
const MIN_SILENT_INTERVAL: Duration = Duration::from_secs(1);

/// A layer's trust in one peer. All of that peer's requests and open messages share it, so that
/// thousands of streams cause one question.
///
/// A withdrawal is final. If the peer is trusted again, its next request gets a new approval.
#[derive(Clone)]
pub(crate) struct Approval(Arc<Shared>);

struct Shared {
    peer: Peer,
    current: Arc<CurrentTrust>,
    /// The origin of `holds_for`.
    created: Instant,
    /// The approval holds until this many nanoseconds after `created`, so 0 means that it does not
    /// hold. It is atomic because every record of a body reads it. It is written only under the
    /// lock of `state`.
    holds_for: AtomicU64,
    state: Mutex<State>,
    /// Signals each answer, each replacement of the trust, and the withdrawal. A waiter subscribes
    /// before it reads `state`, so that it cannot miss a signal in between.
    changed: Notify,
    /// Code that needs both locks takes this one before `state`.
    cutter: Mutex<BodyCutter>,
}

struct State {
    /// Why the approval was withdrawn. Once set, this never changes.
    withdrawal: Option<Error>,
    /// The error of the latest question, if it found a source down within the grace.
    outage: Option<Error>,
    /// Until when open messages outlast an outage.
    ///
    /// There is no grace if a pin or a CA accepted the peer last. Those are asked before any
    /// source, so a question that reaches a source shows that they have stopped vouching for the
    /// peer.
    grace_ends: Option<Instant>,
    /// When the next question is due for a message that is silent or in grace.
    next_question: Instant,
    /// Whether a question to the current trust is running.
    is_asking: bool,
    /// How many answers there have been. A waiter compares it to see whether one has arrived.
    answers: u64,
    /// Whether the latest answer came from the trust that is in force.
    is_answer_current: bool,
    /// How often the trust has been replaced. Each question carries this number, so that an answer
    /// from an earlier trust can be ignored.
    trust_generation: u64,
    /// The runtime that asked last. It serves a body that is polled outside any runtime.
    runtime: Handle,
}

impl Approval {
    /// A new approval is lapsed: it does not hold until it has been [renewed](Self::renew).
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
            trust_generation: 0,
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

    /// Whether anything holds a clone, other than the verifier's map.
    pub(super) fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Why the approval was withdrawn, if it was.
    pub(super) fn withdrawal(&self) -> Option<Error> {
        self.state().withdrawal.clone()
    }

    /// The error to report for a call that has failed: the withdrawal if there was one, and
    /// otherwise `failure`. When a body is cut, the transport's own error does not say why.
    pub(crate) fn explain(&self, failure: Error) -> Error {
        match self.withdrawal() {
            Some(withdrawal) => withdrawal.into_cut(),
            None => failure,
        }
    }

    /// Waits for the trust's next answer, and starts a question if none is running.
    ///
    /// An outage is an error here even within the grace, since a new request gets no grace.
    pub(super) async fn renew(&self) -> Result<(), Error> {
        let started = Instant::now();
        let answers_before;
        let was_already_asking;
        {
            let state = self.state();
            answers_before = state.answers;
            was_already_asking = state.is_asking;
        }

        loop {
            let changed = self.0.changed.notified();
            {
                let state = self.state();
                state.check_not_withdrawn()?;

                let new_answers = state.answers - answers_before;
                if new_answers > 0 && state.is_answer_current {
                    if let Some(outage) = &state.outage {
                        return Err(outage.clone());
                    }
                    // A question that was already running may have read its source longer ago than
                    // the trust allows. Its answer counts only if it covers the start of this call.
                    let was_asked_since = new_answers > 1 || !was_already_asking;
                    if was_asked_since || self.holds_at(started) {
                        return Ok(());
                    }
                }
                self.ask(state);
            }
            changed.await;
        }
    }

    /// Checks that a message which has begun may go on. Unlike a new request, it gets the grace.
    pub(crate) async fn confirm(&self) -> Result<(), Error> {
        if self.is_confirmed() {
            return Ok(());
        }
        boxed_slow_path(|| self.confirm_by_asking()).await
    }

    /// Whether an open message may go on without waiting: the approval holds, or is in grace.
    pub(super) fn is_confirmed(&self) -> bool {
        let now = Instant::now();
        self.holds_at(now) || self.is_in_grace(now)
    }

    /// Whether the approval has lapsed and the next question is due, so that the latest answer is
    /// too old for any new data.
    pub(super) fn is_overdue(&self) -> bool {
        !self.is_confirmed() && Instant::now() >= self.state().next_question
    }

    /// The part of [`confirm`](Self::confirm) that waits for an answer.
    pub(super) async fn confirm_by_asking(&self) -> Result<(), Error> {
        if self.renew().await.is_ok() {
            return Ok(());
        }
        // Every failure withdraws the approval, except an outage within the grace, which an open
        // message outlasts.
        let outcome = self.state().check_not_withdrawn();
        outcome.map_err(Error::into_cut)
    }

    /// Waits until the approval is withdrawn, and returns the reason.
    ///
    /// Meanwhile it asks the trust whenever a question is due, since a silent message has no data
    /// that would cause one.
    pub(super) async fn recheck_until_withdrawn(&self) -> Error {
        loop {
            let changed = self.0.changed.notified();
            let timer = {
                let state = self.state();
                if let Some(withdrawal) = &state.withdrawal {
                    return withdrawal.clone().into_cut();
                }
                if Instant::now() < state.next_question {
                    // A timer needs a runtime, and the caller may be outside any.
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

    /// Locks the list of registered bodies.
    pub(super) fn cutter(&self) -> MutexGuard<'_, BodyCutter> {
        lock(&self.0.cutter)
    }

    pub(super) fn runtime(&self) -> Handle {
        self.state().runtime()
    }

    /// Forgets what an earlier trust has said, so that nothing passes until the new trust has
    /// answered. A question that is still running will be ignored.
    pub(super) fn note_new_trust(&self) {
        let mut state = self.state();
        self.0.holds_for.store(0, SeqCst);
        state.trust_generation += 1;
        state.is_answer_current = false;
        state.is_asking = false;
        state.outage = None;
        state.next_question = Instant::now();
        drop(state);
        self.0.changed.notify_waiters();
    }

    /// Ends the approval for good, which cuts every message that holds it. The first reason stays.
    pub(super) fn withdraw(&self, reason: Error) {
        let mut state = self.state();
        self.0.holds_for.store(0, SeqCst);
        state.withdrawal.get_or_insert(reason);
        drop(state);
        self.0.changed.notify_waiters();
    }

    /// Whether open messages may go on although the source is down.
    ///
    /// Such a source may take seconds to fail, so messages do not wait for it. This starts the
    /// retry in the background when one is due.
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

    /// Starts a question, unless one is running, and releases the lock.
    ///
    /// The question gets a task of its own, since the caller may never be polled again while others
    /// wait for the answer.
    fn ask(&self, mut state: MutexGuard<'_, State>) {
        if state.is_asking {
            return;
        }
        state.is_asking = true;
        let runtime = state.runtime();
        state.runtime = runtime.clone();
        let question = Question {
            approval: self.clone(),
            trust_generation: state.trust_generation,
            answer: None,
        };

        // A runtime that is shutting down drops the question within `spawn`, and dropping it takes
        // this lock.
        drop(state);
        runtime.spawn(question.run().in_current_span());
    }

    /// Applies the answer to a question, and wakes all who wait. The answer is ignored if the trust
    /// was replaced or the approval withdrawn while the question ran.
    fn settle(&self, trust_generation: u64, answer: Answer) {
        let mut state = self.state();
        if state.trust_generation != trust_generation || state.withdrawal.is_some() {
            return;
        }

        let now = Instant::now();
        state.is_asking = false;
        state.answers += 1;
        state.is_answer_current = true;
        match answer.verdict {
            Ok(acceptance) => {
                let lapses = answer.asked + acceptance.recheck_after;
                let holds_for = self.nanoseconds_until(lapses);
                self.0.holds_for.store(holds_for, SeqCst);
                state.outage = None;
                state.grace_ends = acceptance.can_be_down.then_some(answer.asked + GRACE);
                state.next_question = now + acceptance.recheck_after.max(MIN_SILENT_INTERVAL);
            }
            Err(error) => {
                self.0.holds_for.store(0, SeqCst);
                state.retry_or_withdraw(error, now);
            }
        }

        drop(state);
        self.0.changed.notify_waiters();
    }

    /// Converts a time to the unit of `holds_for`.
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
        match &self.withdrawal {
            Some(withdrawal) => Err(withdrawal.clone()),
            None => Ok(()),
        }
    }

    /// An outage within the grace schedules a retry. Any other failure withdraws the approval.
    fn retry_or_withdraw(&mut self, error: Error, now: Instant) {
        let is_outage = error.kind() == ErrorKind::Unavailable;
        match self.grace_ends {
            Some(grace_ends) if is_outage && now < grace_ends => {
                self.outage = Some(error);
                self.next_question = grace_ends.min(now + RETRY_INTERVAL);
            }
            _ => self.withdrawal = Some(error),
        }
    }

    fn has_grace_at(&self, now: Instant) -> bool {
        self.grace_ends.is_some_and(|end| now < end)
    }

    /// The caller's runtime or, outside any, the one that asked last.
    fn runtime(&self) -> Handle {
        Handle::try_current().unwrap_or_else(|_| self.runtime.clone())
    }
}

/// One call of the trust about the peer.
///
/// It settles the approval when it is dropped, with or without an answer. So a source that panics,
/// or a runtime that shuts down, counts as an outage and leaves nobody waiting.
struct Question {
    approval: Approval,
    /// The approval's `trust_generation` when the question began.
    trust_generation: u64,
    answer: Option<Answer>,
}

struct Answer {
    /// When the trust was asked. An acceptance is timed from here and not from its arrival, since a
    /// slow source may have read its data at the start.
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

    /// What stands in for the answer of a question that was dropped before it had one.
    fn interrupted(&self) -> Answer {
        let id = self.approval.peer().id();
        let message =
            format_args!("a source of trust panicked or was stopped while it was asked about {id}");
        Answer {
            asked: Instant::now(),
            verdict: Err(Error::new(ErrorKind::Unavailable, message)),
        }
    }
}

impl Drop for Question {
    fn drop(&mut self) {
        let answer = self.answer.take().unwrap_or_else(|| self.interrupted());
        self.approval.settle(self.trust_generation, answer);
    }
}
