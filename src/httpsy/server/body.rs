//! The response body of the server layer.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::idle::InFlight;

pin_project_lite::pin_project! {
    /// The response body of [`TlsUpgrade`](super::TlsUpgrade): the inner service's, or a line of
    /// the layer's own.
    #[derive(Debug)]
    pub struct UpgradeBody<B> {
        // The inner service's body, or `None` if the layer answered by itself.
        #[pin]
        inner: Option<B>,
        // The layer's own text. It is empty once it has been sent.
        text: &'static str,
        // Keeps the connection from counting as idle until this body is dropped.
        _in_flight: Option<InFlight>,
    }
}

impl<B> UpgradeBody<B> {
    pub(super) fn inner(body: B, in_flight: Option<InFlight>) -> Self {
        Self {
            inner: Some(body),
            text: "",
            _in_flight: in_flight,
        }
    }

    pub(super) fn text(text: &'static str) -> Self {
        Self {
            inner: None,
            text,
            _in_flight: None,
        }
    }
}

impl<B: Body<Data = Bytes>> Body for UpgradeBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        let this = self.project();
        if let Some(inner) = this.inner.as_pin_mut() {
            return inner.poll_frame(cx);
        }
        if this.text.is_empty() {
            return Poll::Ready(None);
        }
        let text = std::mem::take(this.text);
        Poll::Ready(Some(Ok(Frame::data(text.into()))))
    }

    fn is_end_stream(&self) -> bool {
        match &self.inner {
            Some(inner) => inner.is_end_stream(),
            None => self.text.is_empty(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.inner {
            Some(inner) => inner.size_hint(),
            None => SizeHint::with_exact(self.text.len() as u64),
        }
    }
}
