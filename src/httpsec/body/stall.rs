//! The time limit on a body that is being waited for.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use crate::httpsec::{Error, ErrorKind};

/// What a sender must deliver to be given more time.
const PROGRESS: u64 = 16 << 10;

pub(super) struct Stall {
    timeout: Duration,
    has_waited: bool,
    /// The length when waiting began, and the time that was left at the last pause.
    period: Option<(u64, Duration)>,
    /// Made only when the body is not ready.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Stall {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            has_waited: false,
            period: None,
            timer: None,
        }
    }

    /// For a body that is not ready after `len` bytes.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, len: u64) -> Poll<Error> {
        // hyper hands over a body that came with its head on the next poll, and that needs no
        // timer.
        if !std::mem::replace(&mut self.has_waited, true) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if self
            .period
            .is_some_and(|(since, _)| len - since >= PROGRESS)
        {
            self.reset();
        }
        let (timeout, (_, left)) = (
            self.timeout,
            *self.period.get_or_insert((len, self.timeout)),
        );
        ready!(
            self.timer
                .get_or_insert_with(|| Box::pin(sleep(left)))
                .as_mut()
                .poll(cx)
        );
        let message =
            format_args!("the body stalled after {len} bytes: under 16 KiB came in {timeout:?}");
        Poll::Ready(Error::new(ErrorKind::Timeout, message))
    }

    /// Time that the reader takes is not the sender's.
    pub(super) fn pause(&mut self) {
        if let Some((timer, (_, left))) = self.timer.take().zip(self.period.as_mut()) {
            *left = timer.deadline().duration_since(Instant::now());
        }
    }

    pub(super) fn reset(&mut self) {
        (self.period, self.timer) = (None, None);
    }
}
