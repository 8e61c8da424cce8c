//! Gives a body of another type our pieces and errors.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http_body::{Frame, SizeHint};
use http_body_util::LengthLimitError;
use sync_wrapper::SyncWrapper;

use crate::BoxError;
use crate::error::sources;
use crate::httpsec::{Error, ErrorKind};

pin_project_lite::pin_project! {
    /// It is `Sync`, which reqwest asks of a body, so it can ask its source nothing between polls.
    pub(super) struct Foreign<B> {
        #[pin]
        source: SyncWrapper<B>,
        size_hint: SizeHint,
        is_end: bool,
    }
}

impl<B> Foreign<B> {
    /// For a body that has not ended.
    pub(super) fn new(source: B, size_hint: SizeHint) -> Self {
        Self {
            source: SyncWrapper::new(source),
            size_hint,
            is_end: false,
        }
    }
}

impl<B: http_body::Body<Error: Into<BoxError>>> http_body::Body for Foreign<B> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let this = self.project();
        let mut source = this.source.get_pin_mut();
        let frame = ready!(source.as_mut().poll_frame(cx));
        (*this.size_hint, *this.is_end) = (source.size_hint(), source.is_end_stream());
        Poll::Ready(frame.map(|frame| match frame {
            Ok(frame) => Ok(frame.map_data(|mut data| data.copy_to_bytes(data.remaining()))),
            Err(error) => Err(read_error(error.into())),
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.is_end
    }

    fn size_hint(&self) -> SizeHint {
        self.size_hint
    }
}

fn read_error(error: BoxError) -> Error {
    match error.downcast::<Error>() {
        Ok(ours) => *ours,
        Err(error) if sources(&*error).any(|source| source.is::<LengthLimitError>()) => Error::new(
            ErrorKind::TooLarge,
            "the body is over the size limit of another layer",
        )
        .caused_by(error),
        Err(error) => Error::new(ErrorKind::Body, "the body could not be read").caused_by(error),
    }
}
