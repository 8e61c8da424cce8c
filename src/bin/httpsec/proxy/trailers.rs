//! Keeps reserved names out of trailers, which some programs merge into the headers.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use tower_httpsec::httpsec::{Body, Error};

use super::headers::{self, Reserved};

/// Wraps `body` so that its trailers lose the reserved names.
///
/// A body of known length is wrapped too, since in HTTP/2 and sealed HTTPsec it can have trailers.
pub(crate) fn filter(body: Body, is_reserved: Reserved) -> Body {
    if body.is_end_stream() {
        body
    } else {
        Body::new(Filtered { body, is_reserved })
    }
}

struct Filtered {
    body: Body,
    is_reserved: Reserved,
}

impl http_body::Body for Filtered {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let mut frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(Ok(frame)) = &mut frame
            && let Some(trailers) = frame.trailers_mut()
        {
            headers::remove(trailers, self.is_reserved);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
