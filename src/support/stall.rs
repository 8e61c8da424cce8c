//! The time limit on a body that is being waited for.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

/// How many bytes a sender must deliver to be given more time.
const MIN_PROGRESS: u64 = 16 << 10;

/// Notices a sender that delivers less than [`MIN_PROGRESS`] bytes within a timeout.
///
/// A timeout for each piece would not do, since a peer could send one byte at a time and keep its
/// body open for ever. The reader calls [`poll`](Self::poll) whenever the body has nothing ready.
pub(crate) struct StallTimer {
    timeout: Duration,
    /// Whether the body has ever had nothing ready.
    has_waited: bool,
    /// The period that is running or paused. It begins when the reader next has to wait.
    period: Option<Period>,
    /// Fires at the end of the period. There is none while the period is paused.
    timer: Option<Pin<Box<Sleep>>>,
}

/// A stretch of time in which the sender must make progress.
struct Period {
    /// How many bytes had been received when the period began.
    start: u64,
    /// The time that was left when the period began or was last paused.
    time_left: Duration,
}

impl StallTimer {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            has_waited: false,
            period: None,
            timer: None,
        }
    }

    /// Waits for the time to run out, for a body that has nothing ready after `received` bytes.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, received: u64) -> Poll<Stalled> {
        // hyper hands over a body that came with its head only on the second poll. Yielding once
        // spares such a body a timer.
        if !self.has_waited {
            self.has_waited = true;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }

        if let Some(period) = &self.period
            && received - period.start >= MIN_PROGRESS
        {
            self.reset();
        }
        let period = self.period.get_or_insert(Period {
            start: received,
            time_left: self.timeout,
        });
        let timer = self
            .timer
            .get_or_insert_with(|| Box::pin(sleep(period.time_left)));
        ready!(timer.as_mut().poll(cx));

        Poll::Ready(Stalled {
            received,
            timeout: self.timeout,
        })
    }

    /// Stops the clock until the next [`poll`](Self::poll), so that the time which the reader takes
    /// over a piece does not count against the sender.
    pub(crate) fn pause(&mut self) {
        if let Some(timer) = self.timer.take()
            && let Some(period) = &mut self.period
        {
            period.time_left = timer.deadline().duration_since(Instant::now());
        }
    }

    /// Ends the period, so that the next wait has the whole timeout.
    pub(crate) fn reset(&mut self) {
        self.period = None;
        self.timer = None;
    }
}

/// The sender was too slow. It displays as the end of a sentence whose subject is the body.
pub(crate) struct Stalled {
    received: u64,
    timeout: Duration,
}

impl fmt::Display for Stalled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { received, timeout } = self;
        write!(
            f,
            "stalled after {received} bytes: under 16 KiB came in {timeout:?}"
        )
    }
}
