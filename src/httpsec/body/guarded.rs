//! Cuts a body once the other end is no longer trusted.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::{Body, Inner, Source};
use crate::httpsec::Error;
use crate::httpsec::trust::{Approval, ApprovalPoller, Cuttable, Registration};
use crate::support::task::lock;

/// A body whose length is known and at most this is short: it is not registered with the cutter
/// before it has been polled.
const MAX_SHORT_LEN: u64 = 64 << 10;

impl Body {
    /// The same body, but it fails once `approval` is withdrawn.
    ///
    /// A body that is whole in memory leaves in one piece, so it gets no guard. The caller must
    /// confirm the approval for it.
    pub(crate) fn guarded_by(mut self, approval: &Approval) -> Self {
        if let Inner::Stream(stream) = &mut self.0 {
            let guarded = Guarded::new(stream.take_source(), approval).registered_if_long();
            stream.source = Box::pin(guarded);
        }
        self
    }
}

/// A body that confirms its peer's approval for each frame of its source, and for its end.
///
/// It confirms when the frame is already in hand, so that nothing which the source makes after a
/// withdrawal can pass. That does not reach a body that is silent or that nobody reads, so such a
/// body also registers with the approval's cutter, a task that cuts it from outside.
pub(super) struct Guarded<S> {
    shared: Arc<Mutex<Shared<S>>>,
    poller: ApprovalPoller,
    /// Present while the cutter may cut this body. A body that ends at once never registers.
    registration: Option<Registration>,
    /// Whether a poll has ever found nothing ready.
    has_waited: bool,
}

/// The state that a body shares with the cutter.
struct Shared<S> {
    /// After a cut, the source is gone and every poll gives the reason, so that no reader takes it
    /// for a clean end.
    source: Result<S, Error>,
    unconfirmed: Option<Box<Unconfirmed>>,
    /// Wakes the task that waits for the next frame.
    reader: Option<Waker>,
}

/// What the source gave last, held back while the trust is being asked about the peer.
struct Unconfirmed {
    /// `None` is the end of the body.
    frame: Option<Frame<Bytes>>,
}

impl<S: Source + Unpin> Guarded<S> {
    pub(super) fn new(source: S, approval: &Approval) -> Self {
        let shared = Shared {
            source: Ok(source),
            unconfirmed: None,
            reader: None,
        };
        Self {
            shared: Arc::new(Mutex::new(shared)),
            poller: ApprovalPoller::new(approval.clone()),
            registration: None,
            has_waited: false,
        }
    }

    /// Registers a long body at once, so that it is cut even if it is never polled. That happens
    /// when the peer does not read the head before it.
    pub(super) fn registered_if_long(mut self) -> Self {
        let len = http_body::Body::size_hint(&self).exact();
        if len.is_none_or(|len| len > MAX_SHORT_LEN) {
            self.register();
        }
        self
    }

    fn register(&mut self) {
        if self.registration.is_none() {
            let shared = Arc::downgrade(&self.shared);
            self.registration = Some(self.poller.register(shared));
        }
    }
}

impl<S: Source + Unpin> Cuttable for Mutex<Shared<S>> {
    /// Dropping the source frees what stands behind it, such as a subscription or a connection to
    /// an upstream.
    fn cut(&self, reason: Error) {
        let mut shared = lock(self);
        if shared.is_end() {
            return;
        }
        let source = shared.fail(reason);
        let reader = shared.reader.take();
        // The lock is released first, so that the reader does not wait for the source's drop.
        drop(shared);

        if let Some(reader) = reader {
            reader.wake();
        }
        drop(source);
    }
}

impl<S: Source + Unpin> Shared<S> {
    /// The next frame once the approval is confirmed, or `None` at the end of the body.
    fn poll_next(
        &mut self,
        poller: &mut ApprovalPoller,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Error>> {
        let source = self.source.as_mut().map_err(|reason| reason.clone())?;
        let frame = match self.unconfirmed.take() {
            Some(unconfirmed) => unconfirmed.frame,
            None if source.is_end_stream() => return Poll::Ready(Ok(None)),
            None => ready!(Pin::new(source).poll_frame(cx)).transpose()?,
        };
        match poller.poll_confirm(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(Ok(frame)),
            Poll::Ready(Err(reason)) => {
                drop(self.fail(reason.clone()));
                Poll::Ready(Err(reason))
            }
            Poll::Pending => {
                self.unconfirmed = Some(Box::new(Unconfirmed { frame }));
                Poll::Pending
            }
        }
    }

    /// Makes every later poll fail with `reason`. It returns the source, if that was still there.
    fn fail(&mut self, reason: Error) -> Option<S> {
        self.unconfirmed = None;
        std::mem::replace(&mut self.source, Err(reason)).ok()
    }

    fn is_end(&self) -> bool {
        self.unconfirmed.is_none() && self.source.as_ref().is_ok_and(S::is_end_stream)
    }
}

impl<S: Source + Unpin> http_body::Body for Guarded<S> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let this = self.get_mut();
        let mut shared = lock(&this.shared);
        let polled = shared.poll_next(&mut this.poller, cx);
        let needs_cutter = match &polled {
            // hyper hands over a body that came with its head only on the second poll. Yielding
            // once spares such a body a registration.
            Poll::Pending if !this.has_waited => {
                this.has_waited = true;
                cx.waker().wake_by_ref();
                false
            }
            Poll::Pending => {
                shared.reader = Some(cx.waker().clone());
                if let Some(registration) = &this.registration {
                    registration.keep_cutter_running();
                }
                true
            }
            Poll::Ready(Ok(Some(_))) => !shared.is_end(),
            Poll::Ready(_) => false,
        };
        drop(shared);
        if needs_cutter {
            this.register();
        } else if polled.is_ready() {
            // The body has ended or failed, and a later withdrawal must not change how.
            this.registration = None;
        }
        polled.map(Result::transpose)
    }

    fn is_end_stream(&self) -> bool {
        lock(&self.shared).is_end()
    }

    fn size_hint(&self) -> SizeHint {
        let shared = lock(&self.shared);
        let Ok(source) = &shared.source else {
            return SizeHint::new();
        };
        let Some(unconfirmed) = &shared.unconfirmed else {
            return source.size_hint();
        };
        let held_data = unconfirmed.frame.as_ref().and_then(Frame::data_ref);
        let held_len = held_data.map_or(0, Bytes::len) as u64;
        match source.size_hint().exact() {
            // A length of 0 would tell the reader that it need not wait for the confirmation.
            Some(unread) if held_len + unread > 0 => SizeHint::with_exact(held_len + unread),
            _ => SizeHint::new(),
        }
    }
}
