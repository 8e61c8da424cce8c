//! One task for each approval, which cuts the bodies that are silent or that nobody reads.

use std::collections::BTreeMap;
use std::sync::Weak;

use tokio::task::AbortHandle;

use super::Approval;
use crate::httpsec::Error;

/// What a cutter cuts.
pub(crate) trait Cut: Send + Sync {
    fn cut(&self, reason: Error);
}

/// The bodies that depend on an approval, and the task that runs while there are any.
#[derive(Default)]
pub(super) struct BodyCutter {
    bodies: BTreeMap<u64, Weak<dyn Cut>>,
    next_number: u64,
    task: Option<AbortHandle>,
}

/// A body's place with its approval's cutter, until this is dropped.
pub(crate) struct Registration {
    approval: Approval,
    number: u64,
}

impl Registration {
    /// Has `body` cut once the approval is withdrawn, whether or not it is polled.
    pub(super) fn new(approval: Approval, body: Weak<dyn Cut>) -> Self {
        let mut cutter = approval.cutter();
        let number = cutter.next_number;
        cutter.next_number += 1;
        cutter.bodies.insert(number, body);
        drop(cutter);
        let registration = Self { approval, number };
        registration.keep_sentry_running();
        registration
    }

    /// Starts the task, unless it is running. It may have ended with its runtime, which need not be
    /// this body's.
    pub(crate) fn keep_sentry_running(&self) {
        let mut cutter = self.approval.cutter();
        if cutter.task.as_ref().is_none_or(AbortHandle::is_finished) {
            let task = self
                .approval
                .runtime()
                .spawn(cut_on_withdrawal(self.approval.clone()));
            cutter.task = Some(task.abort_handle());
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut cutter = self.approval.cutter();
        cutter.bodies.remove(&self.number);
        if cutter.bodies.is_empty()
            && let Some(task) = cutter.task.take()
        {
            task.abort();
        }
    }
}

async fn cut_on_withdrawal(approval: Approval) {
    let reason = approval.until_withdrawn().await;
    // A body that registers after this starts a new task, which finds the withdrawal at once.
    let bodies = {
        let mut cutter = approval.cutter();
        cutter.task = None;
        std::mem::take(&mut cutter.bodies)
    };
    for body in bodies.values().filter_map(Weak::upgrade) {
        body.cut(reason.clone());
    }
}
