//! The body of a response, as it comes on its stream.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use http::Response;
use http::header::CONTENT_LENGTH;
use http_body::{Frame, SizeHint};
use tower_httpsec::httpsec::Body;

use super::upload::Upload;

/// Makes a body of the response's stream. If that body is dropped before its end, `upload` is
/// abandoned.
pub(super) fn start(response: Response<RecvStream>, upload: Option<Upload>) -> Response<Body> {
    let declared = response.headers().get(CONTENT_LENGTH);
    let unread = declared.and_then(|length| length.to_str().ok()?.parse().ok());
    response.map(|stream| {
        Body::new(Download {
            stream,
            unread,
            upload,
        })
    })
}

struct Download {
    stream: RecvStream,
    /// The bytes of a declared `Content-Length` that have not been read. h2 enforces that length.
    unread: Option<u64>,
    /// The request's body, if it has one. It is told at the drop whether the response was whole.
    upload: Option<Upload>,
}

impl http_body::Body for Download {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(data) = ready!(self.stream.poll_data(cx)).transpose()? else {
            let trailers = ready!(self.stream.poll_trailers(cx))?;
            return Poll::Ready(trailers.map(|trailers| Ok(Frame::trailers(trailers))));
        };

        // The window is given back only as data is read, so a slow reader slows the upstream.
        self.stream.flow_control().release_capacity(data.len())?;
        if let Some(unread) = &mut self.unread {
            *unread = unread.saturating_sub(data.len() as u64);
        }
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.unread.map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if self.stream.is_end_stream()
            && let Some(upload) = self.upload.take()
        {
            upload.finish();
        }
    }
}
