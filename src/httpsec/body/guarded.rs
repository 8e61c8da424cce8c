//! Cuts a body once the other end is no longer trusted.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::{Body, Inner, Source};
use crate::httpsec::Error;
use crate::httpsec::trust::{Approval, Watch};

impl Body {
    /// The same body, for as long as `approval` lasts. One that is whole in memory leaves in one piece, so its caller
    /// confirms the approval itself.
    pub(crate) fn guarded_by(mut self, approval: &Approval) -> Self {
        if let Inner::Stream(stream) = &mut self.0 {
            let source = std::mem::replace(&mut stream.source, Box::pin(Body::empty()));
            stream.source = Box::pin(Guarded::new(source, approval));
        }
        self
    }
}

/// Confirms an approval for each frame of its source, and for its end.
///
/// It asks when the frame is already in hand, so that nothing which the source makes after a withdrawal can pass.
pub(super) struct Guarded<S> {
    /// After a cut, the source is gone and every poll gives the reason, so that no reader takes it for a clean end.
    source: Result<S, Error>,
    held: Option<Box<Held>>,
    watch: Watch,
}

/// What the source gave, while the trust is being asked.
struct Held {
    /// `None` is the end of the body.
    frame: Option<Frame<Bytes>>,
}

impl<S: Source + Unpin> Guarded<S> {
    pub(super) fn new(source: S, approval: &Approval) -> Self {
        Self { source: Ok(source), held: None, watch: Watch::new(approval.clone()) }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, Error>> {
        let source = self.source.as_mut().map_err(|reason| reason.clone())?;
        let frame = match self.held.take() {
            Some(held) => held.frame,
            None if source.is_end_stream() => return Poll::Ready(Ok(None)),
            None => match Pin::new(source).poll_frame(cx) {
                Poll::Ready(frame) => frame.transpose()?,
                Poll::Pending => {
                    let reason = ready!(self.watch.poll_withdrawal(cx));
                    return Poll::Ready(Err(self.cut(reason)));
                }
            },
        };
        match self.watch.poll_confirm(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(Ok(frame)),
            Poll::Ready(Err(reason)) => Poll::Ready(Err(self.cut(reason))),
            Poll::Pending => {
                self.held = Some(Box::new(Held { frame }));
                Poll::Pending
            }
        }
    }

    fn cut(&mut self, reason: Error) -> Error {
        self.source = Err(reason.clone());
        reason
    }
}

impl<S: Source + Unpin> http_body::Body for Guarded<S> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        self.get_mut().poll_next(cx).map(Result::transpose)
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_none() && self.source.as_ref().is_ok_and(S::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let Ok(source) = &self.source else { return SizeHint::new() };
        let Some(held) = &self.held else { return source.size_hint() };
        let held_len = held.frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len) as u64;
        match source.size_hint().exact() {
            // A length of 0 would tell the reader that it need not wait for the verdict.
            Some(unread) if held_len + unread > 0 => SizeHint::with_exact(held_len + unread),
            _ => SizeHint::new(),
        }
    }
}
