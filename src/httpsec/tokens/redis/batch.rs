//! Gathers the concurrent advances of one sealed token, so that they share a call of the script.
//!
//! The first advance opens a batch, and starts a task to send it. That task yields once, which lets
//! the requests that are ready join, and then closes the batch and sends it. No timer is involved.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::oneshot;

use crate::BoxError;
use crate::httpsec::tokens::{Advance, LaneCount, Token};
use crate::support::task::lock;

/// A batch takes no more advances than this, since Lua can pass only so many values to a command.
const MAX_LEN: usize = 256;

/// The open batch of each token that has one.
///
/// A batch is owned by the task that will send it. If that task is dropped, the batch goes too, and
/// its callers get an error. The map is locked before a batch.
#[derive(Default)]
pub(super) struct Batches(Mutex<HashMap<Token, Weak<Mutex<Batch>>>>);

/// Advances of one token, in the order in which they came.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) counts: Vec<LaneCount>,
    /// The token's Redis record, marked as proven, if any of the requests carried the proof.
    pub(super) proven: Option<Vec<u8>>,
    /// Where the outcome of each count goes.
    callers: Vec<oneshot::Sender<Outcome>>,
}

/// The error is in an `Arc` because all the callers of a batch get the same one.
type Outcome = Result<Advance, Arc<dyn std::error::Error + Send + Sync>>;

/// What a caller gets for joining a batch.
pub(super) struct Joined {
    pub(super) outcome: oneshot::Receiver<Outcome>,
    /// The batch, if this caller opened it. The caller must then see that it is sent.
    pub(super) opened: Option<Arc<Mutex<Batch>>>,
}

impl Batches {
    /// Adds an advance to the token's open batch, or opens one.
    pub(super) fn join(&self, token: Token, count: LaneCount, proven: Option<Vec<u8>>) -> Joined {
        let mut open = lock(&self.0);
        let found = open.get(&token).and_then(Weak::upgrade);
        let is_new = found.is_none();
        let shared = found.unwrap_or_default();

        let (caller, outcome) = oneshot::channel();
        let mut batch = lock(&shared);
        batch.counts.push(count);
        batch.callers.push(caller);
        if batch.proven.is_none() {
            batch.proven = proven;
        }

        if batch.counts.len() == MAX_LEN {
            open.remove(&token);
        } else if is_new {
            open.insert(token, Arc::downgrade(&shared));
        }
        drop(batch);

        Joined {
            outcome,
            opened: is_new.then_some(shared),
        }
    }

    /// Closes `batch` to further advances, and takes its contents.
    pub(super) fn close(&self, token: Token, batch: &Arc<Mutex<Batch>>) -> Batch {
        let mut open = lock(&self.0);
        // A batch that filled up has left the map already, and a newer one may have its place.
        if let Some(found) = open.get(&token)
            && found.as_ptr() == Arc::as_ptr(batch)
        {
            open.remove(&token);
        }
        std::mem::take(&mut lock(batch))
    }
}

impl Batch {
    /// Gives each caller its outcome. The script's `results` have one number for each count, or are
    /// empty if the token has ended.
    pub(super) fn settle(self, results: Result<Vec<i64>, BoxError>) {
        let results = results.map_err(Arc::from);
        for (index, caller) in self.callers.into_iter().enumerate() {
            let outcome = match &results {
                Ok(results) => Ok(advance_of(results.get(index).copied())),
                Err(error) => Err(Arc::clone(error)),
            };
            // The caller may have hung up.
            let _ = caller.send(outcome);
        }
    }
}

/// Reads the script's result for one count. Anything unexpected refuses the request.
pub(super) fn advance_of(result: Option<i64>) -> Advance {
    match result {
        Some(1) => Advance::Advanced,
        Some(0) => Advance::Stale,
        _ => Advance::Unknown,
    }
}
