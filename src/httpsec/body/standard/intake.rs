//! Reads a body within a size and a time limit.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::Body as _;

use crate::httpsec::Error;
use crate::httpsec::body::Body;
use crate::httpsec::body::limits::{check_size, stall_error};
use crate::support::stall::StallTimer;

pub(super) struct Intake {
    body: Body,
    len: u64,
    max_size: u64,
    /// What ciphering may add, which does not count towards the size.
    padding: u64,
    stall: StallTimer,
}

impl Intake {
    pub(super) fn new(
        body: Body,
        max_size: u64,
        padding: u64,
        timeout: Duration,
    ) -> Result<Self, Error> {
        check_size(body.size_hint().lower().saturating_sub(padding), max_size)?;
        Ok(Self {
            body: body.without_trailers(),
            len: 0,
            max_size,
            padding,
            stall: StallTimer::new(timeout),
        })
    }

    /// The next piece, perhaps empty, and whether it is the last.
    pub(super) async fn next(&mut self) -> Result<(Bytes, bool), Error> {
        poll_fn(|cx| self.poll_next(cx)).await
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Bytes, bool), Error>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            let piece = frame
                .transpose()?
                .and_then(|frame| frame.into_data().ok())
                .unwrap_or_default();
            self.len += piece.len() as u64;
            check_size(self.len.saturating_sub(self.padding), self.max_size)?;
            let is_last = self.body.is_end_stream();
            // Empty frames without end must not dodge the timer.
            if is_last || !piece.is_empty() {
                return Poll::Ready(Ok((piece, is_last)));
            }
            cx.waker().wake_by_ref();
        }
        self.stall.poll(cx, self.len).map(stall_error).map(Err)
    }
}
