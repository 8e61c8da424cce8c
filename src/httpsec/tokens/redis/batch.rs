//! Gathers the advances of one token that come together, so that they share a call of the script.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::oneshot;

use crate::BoxError;
use crate::httpsec::tokens::{Advance, LaneCount, Token};
use crate::support::task::lock;

/// Lua can pass only so many values to a command.
const MAX_LEN: usize = 256;

/// The batches that have not left yet. Each belongs to the task that will send it.
#[derive(Default)]
pub(super) struct Batches(Mutex<HashMap<Token, Weak<Mutex<Batch>>>>);

#[derive(Default)]
pub(super) struct Batch {
    pub(super) counts: Vec<LaneCount>,
    /// The token's record, marked as proven.
    pub(super) proven: Option<Vec<u8>>,
    callers: Vec<oneshot::Sender<Outcome>>,
}

type Outcome = Result<Advance, Arc<dyn std::error::Error + Send + Sync>>;

impl Batches {
    /// Adds an advance. If it starts a batch, that is returned too, for the caller to have sent.
    pub(super) fn join(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Vec<u8>>,
    ) -> (oneshot::Receiver<Outcome>, Option<Arc<Mutex<Batch>>>) {
        let mut open = lock(&self.0);
        let found = open.get(&token).and_then(Weak::upgrade);
        let is_new = found.is_none();
        let shared = found.unwrap_or_default();
        let ((caller, outcome), mut batch) = (oneshot::channel(), lock(&shared));
        batch.counts.push(count);
        batch.callers.push(caller);
        batch.proven = batch.proven.take().or(proven);
        if batch.counts.len() == MAX_LEN {
            open.remove(&token);
        } else if is_new {
            open.insert(token, Arc::downgrade(&shared));
        }
        drop(batch);
        (outcome, is_new.then_some(shared))
    }

    /// Lets no more join it.
    pub(super) fn close(&self, token: Token, batch: &Arc<Mutex<Batch>>) -> Batch {
        let mut open = lock(&self.0);
        if open
            .get(&token)
            .is_some_and(|found| found.as_ptr() == Arc::as_ptr(batch))
        {
            open.remove(&token);
        }
        std::mem::take(&mut lock(batch))
    }
}

impl Batch {
    /// `results` has a 1 for each count that was new, and is empty for a token that has ended.
    pub(super) fn settle(self, results: Result<Vec<i64>, BoxError>) {
        let results = results.map_err(Arc::from);
        for (index, caller) in self.callers.into_iter().enumerate() {
            let outcome = results
                .as_ref()
                .map(|results| advance_of(results.get(index).copied()));
            let _ = caller.send(outcome.map_err(Arc::clone));
        }
    }
}

pub(super) fn advance_of(result: Option<i64>) -> Advance {
    match result {
        Some(1) => Advance::Advanced,
        Some(0) => Advance::Stale,
        _ => Advance::Unknown,
    }
}
