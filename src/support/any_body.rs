//! Gives a body of any type the pieces and errors that this crate works with.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use sync_wrapper::SyncWrapper;

use crate::BoxError;

/// A body whose own type is hidden in a box.
pub(crate) type AnyBody = UnsyncBoxBody<Bytes, BoxError>;

pub(crate) fn erase<B: http_body::Body<Error: Into<BoxError>> + Send + 'static>(
    body: B,
) -> AnyBody {
    BytesBody::new(body).boxed_unsync()
}

pin_project_lite::pin_project! {
    /// A body that gives its source's pieces as `Bytes`, and its errors boxed. `map_frame` would do
    /// the same, but it loses the length.
    ///
    /// It is `Sync` even if its source is not, which reqwest asks of a body. So it cannot reach the
    /// source between polls, and answers with what the source said when it last gave something.
    pub(crate) struct BytesBody<B> {
        #[pin]
        source: SyncWrapper<B>,
        size_hint: SizeHint,
        is_end: bool,
    }
}

impl<B: http_body::Body> BytesBody<B> {
    pub(crate) fn new(source: B) -> Self {
        Self {
            size_hint: source.size_hint(),
            is_end: source.is_end_stream(),
            source: SyncWrapper::new(source),
        }
    }

    /// As [`new`](Self::new), but it tells nothing of its length before the first poll.
    pub(crate) fn of_unknown_length(source: B) -> Self {
        Self {
            size_hint: SizeHint::new(),
            is_end: false,
            source: SyncWrapper::new(source),
        }
    }
}

impl<B: http_body::Body<Error: Into<BoxError>>> http_body::Body for BytesBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.project();
        let mut source = this.source.get_pin_mut();
        let frame = ready!(source.as_mut().poll_frame(cx));
        *this.size_hint = source.size_hint();
        *this.is_end = source.is_end_stream();

        let into_bytes = |mut data: B::Data| data.copy_to_bytes(data.remaining());
        Poll::Ready(match frame {
            Some(Ok(frame)) => Some(Ok(frame.map_data(into_bytes))),
            Some(Err(error)) => Some(Err(error.into())),
            None => None,
        })
    }

    fn is_end_stream(&self) -> bool {
        self.is_end
    }

    fn size_hint(&self) -> SizeHint {
        self.size_hint
    }
}

/// All the bytes of `body`, with no limit of its own.
///
/// Each piece is copied as it comes. Collecting the pieces would keep a whole read buffer alive for
/// each, however tiny.
pub(crate) async fn read_to_end<B: http_body::Body<Data = Bytes> + Unpin>(
    mut body: B,
) -> Result<Bytes, B::Error> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        if let Some(piece) = frame?.data_ref() {
            bytes.extend_from_slice(piece);
        }
    }
    Ok(bytes.into())
}
