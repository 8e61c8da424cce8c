//! Tells an idle connection from a busy one, with no timer on the path of a request.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep};

/// What a connection has done since it was last looked at.
#[derive(Default)]
pub(super) struct Activity {
    /// Each request in flight has a clone.
    requests: Arc<()>,
    was_requested: AtomicBool,
    has_written: AtomicBool,
    is_blocked: AtomicBool,
}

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

    pub(super) fn watch<T>(self: &Arc<Self>, stream: T) -> Watched<T> {
        Watched {
            stream,
            activity: self.clone(),
        }
    }

    fn note<T>(&self, write: Poll<T>) -> Poll<T> {
        self.is_blocked.store(write.is_pending(), Relaxed);
        if write.is_ready() {
            self.has_written.store(true, Relaxed);
        }
        write
    }
}

pub(super) struct IdleTimer<'a> {
    activity: &'a Activity,
    timeout: Duration,
    last_request: Instant,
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

    /// Until it has had no request, or has refused to read, for the timeout.
    pub(super) async fn until_idle(&mut self) {
        while self.last_request.min(self.last_progress).elapsed() < self.timeout {
            self.look_after(self.timeout / 4).await;
        }
    }

    /// Until a closing connection has nothing left to send, or refuses to read it.
    pub(super) async fn until_finished(&mut self, grace: Duration) {
        while self.look_after(grace.min(self.timeout)).await
            && self.last_progress.elapsed() < self.timeout
        {}
    }

    /// Whether there is still work.
    async fn look_after(&mut self, wait: Duration) -> bool {
        sleep(wait).await;
        let Activity {
            requests,
            was_requested,
            has_written,
            is_blocked,
        } = self.activity;
        let is_serving = was_requested.swap(false, Relaxed) || Arc::strong_count(requests) > 1;
        let (has_written, is_blocked) =
            (has_written.swap(false, Relaxed), is_blocked.load(Relaxed));
        if is_serving {
            self.last_request = Instant::now();
        }
        if has_written || !is_blocked {
            self.last_progress = Instant::now();
        }
        is_serving || has_written || is_blocked
    }
}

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
        activity.note(Pin::new(stream).poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, activity } = self.get_mut();
        activity.note(Pin::new(stream).poll_write_vectored(cx, slices))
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
