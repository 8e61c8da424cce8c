//! The time limit on a body that is being waited for.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Sleep, sleep};

use crate::httpsec::{Error, ErrorKind};

/// What a sender must deliver to be given more time.
const PROGRESS: u64 = 16 << 10;

pub(super) struct Stall {
    timeout: Duration,
    has_waited: bool,
    /// Made only when the body is not ready, with the length at that time.
    timer: Option<(Pin<Box<Sleep>>, u64)>,
}

impl Stall {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { timeout, has_waited: false, timer: None }
    }

    /// For a body that is not ready after `len` bytes.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, len: u64) -> Poll<Error> {
        // hyper hands over a body that came with its head on the next poll, and that needs no timer.
        if !std::mem::replace(&mut self.has_waited, true) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let timeout = self.timeout;
        self.timer.take_if(|(_, since)| len - *since >= PROGRESS);
        let (timer, _) = self.timer.get_or_insert_with(|| (Box::pin(sleep(timeout)), len));
        ready!(timer.as_mut().poll(cx));
        let message = format_args!("the body stalled after {len} bytes: under 16 KiB came in {timeout:?}");
        Poll::Ready(Error::new(ErrorKind::Timeout, message))
    }

    /// Time that the reader takes is not the sender's.
    pub(super) fn stop(&mut self) {
        self.timer = None;
    }
}
