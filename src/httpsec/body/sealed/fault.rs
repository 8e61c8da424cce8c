//! The failure of a request's body, which its reader and the responder both see.

use std::sync::{Arc, Mutex, OnceLock};
use std::task::Waker;

use crate::httpsec::Error;
use crate::support::task::lock;

/// Where the failure of one request's body is noted. Clones share it.
///
/// It carries news in both directions. A body that fails raises its fault, so that the response is
/// not completed even if the handler ignores the error. And the responder raises the fault to make
/// the body fail, when the request's token has been replaced.
#[derive(Clone, Default)]
pub(crate) struct Fault(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// The first failure. It is set only under the lock of `reader`, so a body either finishes or
    /// fails, and never both.
    error: OnceLock<Error>,
    reader: Mutex<Reader>,
}

/// How far the body has been read.
#[derive(Default)]
struct Reader {
    /// Whether the body has given its last record, after which it can no longer fail.
    has_finished: bool,
    /// Wakes the task that waits for the body's next record.
    waker: Option<Waker>,
}

impl Fault {
    /// The failure, if the fault has been raised.
    pub(crate) fn get(&self) -> Option<&Error> {
        self.0.error.get()
    }

    /// Makes the body fail, unless it has finished or failed already.
    pub(crate) fn raise(&self, error: Error) {
        let mut reader = lock(&self.0.reader);
        if !reader.has_finished {
            self.0.error.get_or_init(|| error);
        }
        let waker = reader.waker.take();
        drop(reader);
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// A number that the clones of this fault share, and that no other living fault has.
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// Fails if the fault has been raised.
    pub(super) fn check(&self) -> Result<(), Error> {
        match self.get() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// As [`check`](Self::check), for a body that waits. `waker` is woken if the fault is raised
    /// later.
    pub(super) fn check_and_wait(&self, waker: &Waker) -> Result<(), Error> {
        let mut reader = lock(&self.0.reader);
        reader.waker = Some(waker.clone());
        self.check()
    }

    /// As [`check`](Self::check), for a body that is about to give its last record.
    pub(super) fn check_and_finish(&self) -> Result<(), Error> {
        let mut reader = lock(&self.0.reader);
        reader.has_finished = true;
        reader.waker = None;
        self.check()
    }
}
