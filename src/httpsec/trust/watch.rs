//! An approval, for code that polls.

use std::pin::Pin;
use std::sync::Weak;
use std::task::{Context, Poll, ready};

use super::{Approval, Cut, Registration};
use crate::httpsec::Error;

type Waiting<T> = Pin<Box<dyn Future<Output = T> + Send + Sync>>;

/// What one direction of a message or a socket knows of its peer's approval. It allocates only when
/// it has to wait.
pub(crate) struct Watch {
    approval: Approval,
    confirmation: Option<Waiting<Result<(), Error>>>,
    withdrawal: Option<Waiting<Error>>,
}

impl Watch {
    pub(crate) fn new(approval: Approval) -> Self {
        Self {
            approval,
            confirmation: None,
            withdrawal: None,
        }
    }

    /// Confirms the approval for a piece that is in hand, and stays the same until this is ready.
    /// An answer that came while it was held is good for it, however long its reader then takes.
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

    /// Confirms the approval for whatever is offered now, which may not be what an earlier poll was
    /// for.
    pub(crate) fn poll_confirm_afresh(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        loop {
            ready!(self.poll_confirm(cx))?;
            if !self.approval.is_overdue() {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Has `body` cut once the approval is withdrawn, whether or not it is polled.
    pub(crate) fn register(&self, body: Weak<dyn Cut>) -> Registration {
        Registration::new(self.approval.clone(), body)
    }

    /// For when there is nothing to pass on. It is ready once the approval has been withdrawn.
    pub(crate) fn poll_withdrawal(&mut self, cx: &mut Context<'_>) -> Poll<Error> {
        let withdrawal = self.withdrawal.get_or_insert_with(|| {
            let approval = self.approval.clone();
            Box::pin(async move { approval.until_withdrawn().await })
        });
        let reason = ready!(withdrawal.as_mut().poll(cx));
        self.withdrawal = None;
        Poll::Ready(reason)
    }
}
