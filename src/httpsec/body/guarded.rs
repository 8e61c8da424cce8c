//! Cuts a body once the other end is no longer trusted.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::{Body, Inner, Source};
use crate::httpsec::Error;
use crate::httpsec::trust::{Approval, Cut, Registration, Watch};
use crate::support::task::lock;

/// A body of up to this known length is not registered with the sentry before it has been polled.
const LONG: u64 = 64 << 10;

impl Body {
    /// The same body, for as long as `approval` lasts. One that is whole in memory leaves in one
    /// piece, so its caller confirms the approval itself.
    pub(crate) fn guarded_by(mut self, approval: &Approval) -> Self {
        if let Inner::Stream(stream) = &mut self.0 {
            let source = std::mem::replace(&mut stream.source, Box::pin(Body::empty()));
            stream.source = Box::pin(Guarded::new(source, approval).watched_if_long());
        }
        self
    }
}

/// Confirms an approval for each frame of its source, and for its end.
///
/// It asks when the frame is already in hand, so that nothing which the source makes after a
/// withdrawal can pass.
pub(super) struct Guarded<S> {
    flow: Arc<Mutex<Flow<S>>>,
    watch: Watch,
    /// The sentry cuts a body that is silent, or that nobody reads. One that ends at once never
    /// needs it.
    registration: Option<Registration>,
    has_waited: bool,
}

/// What a body shares with the sentry.
struct Flow<S> {
    /// After a cut, the source is gone and every poll gives the reason, so that no reader takes it
    /// for a clean end.
    source: Result<S, Error>,
    held: Option<Box<Held>>,
    reader: Option<Waker>,
}

/// What the source gave, while the trust is being asked.
struct Held {
    /// `None` is the end of the body.
    frame: Option<Frame<Bytes>>,
}

impl<S: Source + Unpin> Guarded<S> {
    pub(super) fn new(source: S, approval: &Approval) -> Self {
        let flow = Arc::new(Mutex::new(Flow {
            source: Ok(source),
            held: None,
            reader: None,
        }));
        Self {
            flow,
            watch: Watch::new(approval.clone()),
            registration: None,
            has_waited: false,
        }
    }

    /// Has a long body cut even if it is never polled, as when its peer does not read the head
    /// before it.
    pub(super) fn watched_if_long(mut self) -> Self {
        if http_body::Body::size_hint(&self)
            .exact()
            .is_none_or(|len| len > LONG)
        {
            self.register();
        }
        self
    }

    fn register(&mut self) {
        if self.registration.is_none() {
            let flow = Arc::downgrade(&self.flow);
            self.registration = Some(self.watch.register(flow));
        }
    }
}

impl<S: Source + Unpin> Cut for Mutex<Flow<S>> {
    /// Dropping the source frees what stands behind it, such as a subscription or a connection to
    /// an upstream.
    fn cut(&self, reason: Error) {
        let mut flow = lock(self);
        if flow.is_end() {
            return;
        }
        let source = flow.cut(reason);
        let reader = flow.reader.take();
        drop(flow);
        if let Some(reader) = reader {
            reader.wake();
        }
        drop(source);
    }
}

impl<S> Flow<S> {
    fn cut(&mut self, reason: Error) -> Result<S, Error> {
        self.held = None;
        std::mem::replace(&mut self.source, Err(reason))
    }
}

impl<S: Source + Unpin> Flow<S> {
    fn poll_next(
        &mut self,
        watch: &mut Watch,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Frame<Bytes>>, Error>> {
        let source = self.source.as_mut().map_err(|reason| reason.clone())?;
        let frame = match self.held.take() {
            Some(held) => held.frame,
            None if source.is_end_stream() => return Poll::Ready(Ok(None)),
            None => ready!(Pin::new(source).poll_frame(cx)).transpose()?,
        };
        match watch.poll_confirm(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(Ok(frame)),
            Poll::Ready(Err(reason)) => {
                drop(self.cut(reason.clone()));
                Poll::Ready(Err(reason))
            }
            Poll::Pending => {
                self.held = Some(Box::new(Held { frame }));
                Poll::Pending
            }
        }
    }

    fn is_end(&self) -> bool {
        self.held.is_none() && self.source.as_ref().is_ok_and(S::is_end_stream)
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
        let mut flow = lock(&this.flow);
        let polled = flow.poll_next(&mut this.watch, cx);
        let needs_sentry = match &polled {
            // hyper hands over a body that came with its head on the next poll, and that needs no
            // sentry.
            Poll::Pending if !this.has_waited => {
                this.has_waited = true;
                cx.waker().wake_by_ref();
                false
            }
            Poll::Pending => {
                flow.reader = Some(cx.waker().clone());
                if let Some(registration) = &this.registration {
                    registration.keep_sentry_running();
                }
                true
            }
            Poll::Ready(Ok(Some(_))) => !flow.is_end(),
            Poll::Ready(_) => false,
        };
        drop(flow);
        if needs_sentry {
            this.register();
        } else if polled.is_ready() {
            // A body that is over stays as it ended.
            this.registration = None;
        }
        polled.map(Result::transpose)
    }

    fn is_end_stream(&self) -> bool {
        lock(&self.flow).is_end()
    }

    fn size_hint(&self) -> SizeHint {
        let flow = lock(&self.flow);
        let Ok(source) = &flow.source else {
            return SizeHint::new();
        };
        let Some(held) = &flow.held else {
            return source.size_hint();
        };
        let held_len = held
            .frame
            .as_ref()
            .and_then(Frame::data_ref)
            .map_or(0, Bytes::len) as u64;
        match source.size_hint().exact() {
            // A length of 0 would tell the reader that it need not wait for the verdict.
            Some(unread) if held_len + unread > 0 => SizeHint::with_exact(held_len + unread),
            _ => SizeHint::new(),
        }
    }
}
