//! Lets `poll` functions use an approval, whose own methods are async.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::Approval;
use crate::httpsec::Error;

/// A boxed future that is also `Sync`, so that whatever holds an [`ApprovalPoller`] can be.
type SyncBoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send + Sync>>;

/// Polls an approval for one direction of a message or a socket, and keeps the pending futures
/// between polls. It allocates only when it has to wait.
pub(crate) struct ApprovalPoller {
    pub(super) approval: Approval,
    /// The wait for the trust's answer, while the approval has lapsed.
    confirmation: Option<SyncBoxFuture<Result<(), Error>>>,
    /// The wait for a withdrawal, which begins when there is first nothing to pass on.
    withdrawal: Option<SyncBoxFuture<Error>>,
}

impl ApprovalPoller {
    pub(crate) fn new(approval: Approval) -> Self {
        Self {
            approval,
            confirmation: None,
            withdrawal: None,
        }
    }

    /// Confirms the approval for a piece of data that the caller holds until this is ready.
    ///
    /// An answer that arrives while the piece is held is good for that piece, however long the
    /// caller takes to poll again. Otherwise a slow reader would ask twice for every piece.
    pub(crate) fn poll_confirm(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        if self.approval.is_confirmed() {
            self.confirmation = None;
            return Poll::Ready(Ok(()));
        }

        let confirmation = self.confirmation.get_or_insert_with(|| {
            let approval = self.approval.clone();
            Box::pin(async move { approval.confirm_by_asking().await })
        });
        let confirmed = ready!(confirmation.as_mut().poll(cx));
        self.confirmation = None;
        Poll::Ready(confirmed)
    }

    /// Confirms the approval for data that may differ from one poll to the next, as in a write.
    ///
    /// The answer that an earlier poll waited for may be older than this data, so it is used only
    /// if the next question is not due yet.
    pub(crate) fn poll_confirm_afresh(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        loop {
            ready!(self.poll_confirm(cx))?;
            if !self.approval.is_overdue() {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Waits until the approval is withdrawn, and returns the reason. Poll this while there is no
    /// data to confirm, so that a silent connection is still rechecked and cut.
    pub(crate) fn poll_withdrawal(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        let withdrawal = self.withdrawal.get_or_insert_with(|| {
            let approval = self.approval.clone();
            Box::pin(async move { approval.recheck_until_withdrawn().await })
        });
        let reason = ready!(withdrawal.as_mut().poll(cx));
        self.withdrawal = None;
        Poll::Ready(reason)
    }
}
