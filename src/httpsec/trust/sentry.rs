//! One task for each approval, which cuts the bodies that are silent or that nobody reads.

use std::collections::BTreeMap;
use std::sync::Weak;

use tokio::task::AbortHandle;

use super::Approval;
use crate::httpsec::Error;

/// What a sentry cuts.
pub(crate) trait Cut: Send + Sync {
    fn cut(&self, reason: Error);
}

/// The bodies that depend on an approval, and the task that runs while there are any.
#[derive(Default)]
pub(super) struct Sentry {
    bodies: BTreeMap<u64, Weak<dyn Cut>>,
    next_number: u64,
    task: Option<AbortHandle>,
}

/// A body's place with its approval's sentry, until this is dropped.
pub(crate) struct Registration {
    approval: Approval,
    number: u64,
}

impl Registration {
    /// Has `body` cut once the approval is withdrawn, whether or not it is polled.
    pub(super) fn new(approval: Approval, body: Weak<dyn Cut>) -> Self {
        let mut sentry = approval.sentry();
        let number = sentry.next_number;
        sentry.next_number += 1;
        sentry.bodies.insert(number, body);
        drop(sentry);
        let registration = Self { approval, number };
        registration.keep_sentry_running();
        registration
    }

    /// Starts the task, unless it is running. It may have ended with its runtime, which need not be
    /// this body's.
    pub(crate) fn keep_sentry_running(&self) {
        let mut sentry = self.approval.sentry();
        if sentry.task.as_ref().is_none_or(AbortHandle::is_finished) {
            let task = self
                .approval
                .runtime()
                .spawn(stand_guard(self.approval.clone()));
            sentry.task = Some(task.abort_handle());
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut sentry = self.approval.sentry();
        sentry.bodies.remove(&self.number);
        if sentry.bodies.is_empty()
            && let Some(task) = sentry.task.take()
        {
            task.abort();
        }
    }
}

async fn stand_guard(approval: Approval) {
    let reason = approval.until_withdrawn().await;
    // A body that registers after this starts a new task, which finds the withdrawal at once.
    let bodies = {
        let mut sentry = approval.sentry();
        sentry.task = None;
        std::mem::take(&mut sentry.bodies)
    };
    for body in bodies.values().filter_map(Weak::upgrade) {
        body.cut(reason.clone());
    }
}
