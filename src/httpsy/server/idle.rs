//! Tells an idle connection from a busy one, with no timer on the path of a request.
//!
//! Requests, and writes to the [`Watched`] stream, only set flags in the connection's [`Activity`].
//! The [`IdleTimer`] wakes now and then to read and clear those flags.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep};

/// How often a connection is checked in each idle timeout. An idle connection can outlive the
/// timeout by about one such interval.
const CHECKS_PER_TIMEOUT: u32 = 4;

/// What a connection has done since its [`IdleTimer`] last checked.
#[derive(Default)]
pub(super) struct Activity {
    /// Each request in flight holds a clone, so a count above one means that some are running.
    requests: Arc<()>,
    /// Whether a request has begun since the last check. It may have ended already.
    was_requested: AtomicBool,
    /// Whether a write has completed since the last check.
    has_written: AtomicBool,
    /// Whether the latest write or flush had to wait, as it does when the peer is not reading.
    is_blocked: AtomicBool,
}

/// Counts one request as running until it is dropped.
#[derive(Debug)]
pub(super) struct InFlight(#[expect(dead_code, reason = "it counts by being there")] Arc<()>);

impl Activity {
    pub(super) fn new() -> Arc<Self> {
        Arc::default()
    }

    pub(super) fn begin_request(&self) -> InFlight {
        self.was_requested.store(true, Relaxed);
        InFlight(self.requests.clone())
    }

    /// Wraps `stream`, so that its writes are noted here.
    pub(super) fn watch<T>(self: &Arc<Self>, stream: T) -> Watched<T> {
        Watched {
            stream,
            activity: self.clone(),
        }
    }

    fn note_write<T>(&self, write: Poll<T>) -> Poll<T> {
        self.is_blocked.store(write.is_pending(), Relaxed);
        if write.is_ready() {
            self.has_written.store(true, Relaxed);
        }
        write
    }
}

/// Checks a connection's [`Activity`] at intervals, to find when the connection should close.
pub(super) struct IdleTimer<'a> {
    activity: &'a Activity,
    timeout: Duration,
    /// The last check that found a request, new or still running.
    last_request: Instant,
    /// The last check that found that writing was not stuck.
    last_progress: Instant,
}

impl<'a> IdleTimer<'a> {
    pub(super) fn new(activity: &'a Activity, timeout: Duration) -> Self {
        let now = Instant::now();
        Self {
            activity,
            timeout,
            last_request: now,
            last_progress: now,
        }
    }

    /// Returns once the connection has had no request, or its peer has refused to read, for the
    /// whole timeout.
    pub(super) async fn until_idle(&mut self) {
        while self.last_request.min(self.last_progress).elapsed() < self.timeout {
            sleep(self.timeout / CHECKS_PER_TIMEOUT).await;
            self.check();
        }
    }

    /// Returns once a closing connection has done nothing for `grace`, or its peer has refused to
    /// read for the whole timeout.
    pub(super) async fn until_finished(&mut self, grace: Duration) {
        loop {
            sleep(grace.min(self.timeout)).await;
            let has_work = self.check();
            if !has_work || self.last_progress.elapsed() >= self.timeout {
                return;
            }
        }
    }

    /// Reads and clears the activity's flags. Returns whether the connection still has work.
    fn check(&mut self) -> bool {
        let activity = self.activity;
        let was_requested = activity.was_requested.swap(false, Relaxed);
        let is_serving = was_requested || Arc::strong_count(&activity.requests) > 1;
        let has_written = activity.has_written.swap(false, Relaxed);
        let is_blocked = activity.is_blocked.load(Relaxed);

        if is_serving {
            self.last_request = Instant::now();
        }
        if has_written || !is_blocked {
            self.last_progress = Instant::now();
        }
        is_serving || has_written || is_blocked
    }
}

/// A stream that notes its writes in an [`Activity`].
pub(super) struct Watched<T> {
    stream: T,
    activity: Arc<Activity>,
}

impl<T: AsyncRead + Unpin> AsyncRead for Watched<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Watched<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, activity } = self.get_mut();
        activity.note_write(Pin::new(stream).poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, activity } = self.get_mut();
        activity.note_write(Pin::new(stream).poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.stream).poll_flush(cx);
        // hyper flushes on every poll, so a flush that succeeds is no sign of work.
        self.activity.is_blocked.store(flush.is_pending(), Relaxed);
        flush
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
