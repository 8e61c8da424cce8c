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
        #[pin]
        inner: Option<B>,
        text: &'static str,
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
        match this.inner.as_pin_mut() {
            Some(inner) => inner.poll_frame(cx),
            None => Poll::Ready(
                (!this.text.is_empty()).then(|| Ok(Frame::data(std::mem::take(this.text).into()))),
            ),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.inner
            .as_ref()
            .map_or(self.text.is_empty(), B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.inner
            .as_ref()
            .map_or(SizeHint::with_exact(self.text.len() as u64), B::size_hint)
    }
}
