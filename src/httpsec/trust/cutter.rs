//! Cuts the bodies that nobody is polling when their peer's approval is withdrawn.
//!
//! A body confirms its approval for each frame, but a silent body has no frames, and hyper does not
//! poll a body whose peer has stopped reading. Such a body would keep its source, such as a
//! subscription, for as long as the peer liked. So each approval has one task that acts for all its
//! bodies: it asks the trust again whenever the approval lapses, and cuts them after a refusal.

use std::collections::BTreeMap;
use std::sync::Weak;

use tokio::task::AbortHandle;

use super::{Approval, ApprovalPoller};
use crate::httpsec::Error;

/// A body that another task can end.
pub(crate) trait Cuttable: Send + Sync {
    /// Drops the body's source, and makes the body fail with `reason`.
    fn cut(&self, reason: Error);
}

/// The registered bodies of one approval, and the task that cuts them.
#[derive(Default)]
pub(super) struct BodyCutter {
    /// Each body, under the number of its [`Registration`].
    bodies: BTreeMap<u64, Weak<dyn Cuttable>>,
    next_number: u64,
    /// The task runs only while there are bodies, so an idle peer has none.
    task: Option<AbortHandle>,
}

/// Keeps a body registered with its approval's [`BodyCutter`], until this is dropped.
pub(crate) struct Registration {
    approval: Approval,
    number: u64,
}

impl ApprovalPoller {
    /// Has `body` cut once the approval is withdrawn, whether or not it is polled.
    pub(crate) fn register(&self, body: Weak<dyn Cuttable>) -> Registration {
        let approval = self.approval.clone();
        let number = approval.cutter().add(body);

        let registration = Registration { approval, number };
        registration.keep_cutter_running();
        registration
    }
}

impl BodyCutter {
    fn add(&mut self, body: Weak<dyn Cuttable>) -> u64 {
        let number = self.next_number;
        self.next_number += 1;
        self.bodies.insert(number, body);
        number
    }
}

impl Registration {
    /// Starts the cutter's task, unless it is running.
    ///
    /// An earlier task may have been started on another body's runtime, and have ended when that
    /// runtime shut down.
    pub(crate) fn keep_cutter_running(&self) {
        let mut cutter = self.approval.cutter();
        if cutter.task.as_ref().is_none_or(AbortHandle::is_finished) {
            let runtime = self.approval.runtime();
            let task = runtime.spawn(cut_on_withdrawal(self.approval.clone()));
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

/// The cutter's task.
async fn cut_on_withdrawal(approval: Approval) {
    let reason = approval.recheck_until_withdrawn().await;

    // A body that registers after this starts a new task, which finds the withdrawal at once.
    let bodies = {
        let mut cutter = approval.cutter();
        cutter.task = None;
        std::mem::take(&mut cutter.bodies)
    };

    // The lock is free by now, as it must be: a cut can drop a `Registration`, which takes it.
    for body in bodies.values().filter_map(Weak::upgrade) {
        body.cut(reason.clone());
    }
}
