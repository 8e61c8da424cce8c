//! The failure of a request's body, which its reader and the responder both see.

use std::sync::{Arc, Mutex, OnceLock};
use std::task::Waker;

use crate::httpsec::Error;
use crate::support::task::lock;

/// The body records here that it has failed, for its response to see. The responder can also make
/// it fail. Clones share the failure.
#[derive(Clone, Default)]
pub(crate) struct Fault(Arc<Shared>);

#[derive(Default)]
struct Shared {
    error: OnceLock<Error>,
    reader: Mutex<Reader>,
}

#[derive(Default)]
struct Reader {
    /// The body has given its last record, and can no longer fail.
    has_finished: bool,
    waker: Option<Waker>,
}

impl Fault {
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

    /// A number that no other living fault has.
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// Fails if the fault has been raised.
    pub(super) fn check(&self) -> Result<(), Error> {
        self.get().cloned().map_or(Ok(()), Err)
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
