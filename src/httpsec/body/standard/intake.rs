//! Reads a body within a size limit and a time limit.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Body as _;

use crate::httpsec::Error;
use crate::httpsec::body::limits::{check_size, stall_error};
use crate::httpsec::body::{Body, BodyLimits};
use crate::support::stall::StallTimer;

/// Gives a body's bytes piece by piece, and fails once the body is too large or too slow.
pub(super) struct Intake {
    body: Body,
    /// How many bytes the body has given.
    received: u64,
    max_size: u64,
    /// How many bytes ciphering may have added. They do not count towards `max_size`.
    padding: u64,
    stall: StallTimer,
}

/// Some bytes of a body. The cipher and the digest must both be told which piece is the last.
pub(super) struct Piece {
    /// Only the last piece can be empty.
    pub(super) bytes: Bytes,
    pub(super) is_last: bool,
}

impl Intake {
    /// Fails at once if the body announces more than the limit.
    pub(super) fn new(body: Body, padding: u64, limits: &BodyLimits) -> Result<Self, Error> {
        let announced = body.size_hint().lower();
        check_size(announced.saturating_sub(padding), limits.max_size)?;
        Ok(Self {
            body: body.without_trailers(),
            received: 0,
            max_size: limits.max_size,
            padding,
            stall: StallTimer::new(limits.stall_timeout),
        })
    }

    /// The next piece. It must not be called again after the last.
    pub(super) async fn next(&mut self) -> Result<Piece, Error> {
        poll_fn(|cx| self.poll_next(cx)).await
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Error>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) {
            let bytes = match frame.transpose()? {
                Some(frame) => frame.into_data().unwrap_or_default(),
                None => Bytes::new(),
            };
            self.received += bytes.len() as u64;
            check_size(self.received.saturating_sub(self.padding), self.max_size)?;

            let is_last = self.body.is_end_stream();
            if is_last || !bytes.is_empty() {
                return Poll::Ready(Ok(Piece { bytes, is_last }));
            }
            // An empty frame counts as waiting, or an endless run of them would dodge the timer.
            cx.waker().wake_by_ref();
        }
        let stalled = ready!(self.stall.poll(cx, self.received));
        Poll::Ready(Err(stall_error(stalled)))
    }
}

impl Piece {
    /// Splits at most `max_len` bytes off the front.
    pub(super) fn take_slice(&mut self, max_len: usize) -> Self {
        let bytes = self.bytes.split_to(self.bytes.len().min(max_len));
        Self {
            bytes,
            is_last: self.is_last && self.bytes.is_empty(),
        }
    }
}
