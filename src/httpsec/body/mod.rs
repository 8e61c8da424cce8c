//! The [`Body`] type, and what each protocol does to a body.
//!
//! [`sealed`] encrypts and decrypts a body as it streams, and [`standard`] holds one whole until
//! its digest is known. Both keep to the same `limits`, and both have a body `guarded`, which cuts
//! it when its peer loses trust.

use std::any::Any;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use http_body_util::{BodyExt, Empty, LengthLimitError};

use super::{Error, ErrorKind};
use crate::BoxError;
use crate::error::sources;
use crate::support::any_body::BytesBody;

mod guarded;
mod limits;
pub(crate) mod sealed;
pub(crate) mod standard;

pub use limits::BodyLimits;
pub use standard::{EndlessBody, UnauthenticatedBody};

/// How long a body that was dropped early is read at most. See [`Body::lingering`].
const MAX_LINGER: Duration = Duration::from_secs(2);
/// How many bytes [`Body::discard`] reads at most.
const MAX_SURPLUS: usize = 64 << 10;

/// The body that the layers pass on, in both directions.
///
/// A sealed body streams, with its trailers. Each piece has been authenticated, and a body that was
/// cut or changed ends in an error.
///
/// An HTTPsec/1.0 body has passed its digest, unless the message has [`UnauthenticatedBody`] in its
/// extensions. It is read from memory or from a temporary file, and has no trailers.
#[derive(Default)]
pub struct Body(Inner);

enum Inner {
    /// All the bytes are in memory, in one piece. It is empty once it has been read.
    Whole(Bytes),
    Stream(Stream),
}

impl Default for Inner {
    fn default() -> Self {
        Self::Whole(Bytes::new())
    }
}

/// A body whose pieces come from a source, one poll at a time.
struct Stream {
    source: Pin<Box<dyn Source>>,
    /// Whether the source has given its end. Not every source reports that in `is_end_stream`.
    has_ended: bool,
    /// If not, the source's trailers count as its end.
    keeps_trailers: bool,
    /// How many bytes are read and thrown away if the stream is dropped before its end.
    max_drained: usize,
    /// The limit for [`Body::bytes`].
    max_collected: u64,
}

/// A body that gives our types of pieces and errors.
trait Source: http_body::Body<Data = Bytes, Error = Error> + Send + Sync + 'static {}

impl<B: http_body::Body<Data = Bytes, Error = Error> + Send + Sync + 'static> Source for B {}

// Programs may rely on `Body` having these traits, though a source need not have them. A panic
// leaves nothing worse than a broken stream.
impl UnwindSafe for Stream {}
impl RefUnwindSafe for Stream {}

impl Stream {
    fn is_end(&self) -> bool {
        self.has_ended || self.source.is_end_stream()
    }

    /// Takes the source, and leaves an empty one.
    fn take_source(&mut self) -> Pin<Box<dyn Source>> {
        std::mem::replace(&mut self.source, Box::pin(Body::empty()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if self.max_drained == 0 || self.is_end() {
            return;
        }
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(drain(self.take_source(), self.max_drained));
        }
    }
}

/// Reads `source` and throws its bytes away, until it ends, has given `max_len` bytes, or has taken
/// [`MAX_LINGER`].
async fn drain(mut source: Pin<Box<dyn Source>>, max_len: usize) {
    let read = async {
        let mut left = max_len;
        while left > 0
            && let Some(Ok(frame)) = source.frame().await
        {
            left = left.saturating_sub(frame.data_ref().map_or(0, Bytes::len));
            // A source that is always ready would otherwise keep the timeout from firing.
            tokio::task::coop::consume_budget().await;
        }
    };
    _ = tokio::time::timeout(MAX_LINGER, read).await;
}

impl Body {
    /// A body with no bytes.
    pub fn empty() -> Self {
        Self::default()
    }

    /// Wraps any body.
    pub fn new<B>(body: B) -> Self
    where
        B: http_body::Body + Send + 'static,
        B::Error: Into<BoxError>,
    {
        // A body that is ours already is not wrapped again. The `Option` lets it be moved out of
        // the downcast reference.
        let mut slot = Some(body);
        if let Some(ours) = (&mut slot as &mut dyn Any).downcast_mut::<Option<Self>>() {
            return ours.take().unwrap_or_default();
        }
        let Some(body) = slot.filter(|body| !body.is_end_stream()) else {
            return Self::empty();
        };
        Self::streaming(BytesBody::new(body).map_err(read_error))
    }

    /// The whole body in memory, without its trailers.
    ///
    /// What a layer has verified is held to [`BodyLimits::max_size`], a sealed stream too. Other
    /// bodies have no limit.
    pub async fn bytes(mut self) -> Result<Bytes, Error> {
        let max_size = match &mut self.0 {
            Inner::Whole(bytes) => return Ok(std::mem::take(bytes)),
            Inner::Stream(stream) => stream.max_collected,
        };
        let mut bytes = Vec::new();
        while let Some(frame) = self.frame().await {
            let piece = frame?.into_data().unwrap_or_default();
            limits::check_size((bytes.len() + piece.len()) as u64, max_size)?;
            if bytes.is_empty() && http_body::Body::is_end_stream(&self) {
                return Ok(piece);
            }
            // Keeping the pieces would keep a whole read buffer alive for each, however tiny.
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.into())
    }

    /// An empty body that does not say so in advance, so that no server derives a
    /// `Content-Length` of 0 from it.
    pub(crate) fn empty_of_unknown_length() -> Self {
        let empty = BytesBody::of_unknown_length(Empty::<Bytes>::new());
        Self::streaming(empty.map_err(read_error))
    }

    fn streaming(source: impl Source) -> Self {
        Self(Inner::Stream(Stream {
            source: Box::pin(source),
            has_ended: false,
            keeps_trailers: true,
            max_drained: 0,
            max_collected: u64::MAX,
        }))
    }

    /// Drops the body, but has a little more of it read. A connection can be used again only if its
    /// message was read to the end.
    pub(crate) fn discard(self) {
        drop(self.drained_up_to(MAX_SURPLUS));
    }

    /// Sets the limit for [`bytes`](Self::bytes).
    fn collectable_up_to(mut self, max_size: u64) -> Self {
        if let Inner::Stream(stream) = &mut self.0 {
            stream.max_collected = max_size;
        }
        self
    }

    /// Has the rest read for a moment if the body is dropped early. Closing on unread bytes resets
    /// the connection, and the sender would see that in place of our refusal.
    pub(crate) fn lingering(self) -> Self {
        self.drained_up_to(usize::MAX)
    }

    /// Undoes [`lingering`](Self::lingering).
    pub(crate) fn not_lingering(self) -> Self {
        self.drained_up_to(0)
    }

    fn drained_up_to(mut self, max_len: usize) -> Self {
        if let Inner::Stream(stream) = &mut self.0 {
            stream.max_drained = max_len;
        }
        self
    }

    /// Makes the body end where its trailers would come.
    fn without_trailers(mut self) -> Self {
        if let Inner::Stream(stream) = &mut self.0 {
            stream.keeps_trailers = false;
        }
        self
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let stream = match &mut self.0 {
            Inner::Whole(bytes) if bytes.is_empty() => return Poll::Ready(None),
            Inner::Whole(bytes) => {
                return Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))));
            }
            Inner::Stream(stream) => stream,
        };
        match ready!(stream.source.as_mut().poll_frame(cx)) {
            Some(Ok(frame)) if frame.is_trailers() && !stream.keeps_trailers => {}
            Some(frame_or_error) => return Poll::Ready(Some(frame_or_error)),
            None => {}
        }
        stream.has_ended = true;
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Inner::Whole(bytes) => bytes.is_empty(),
            Inner::Stream(stream) => stream.is_end(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Inner::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Inner::Stream(stream) => stream.source.size_hint(),
        }
    }
}

/// Our error for a failure of a wrapped body. One that is ours already stays as it is.
fn read_error(error: BoxError) -> Error {
    let cause = match error.downcast::<Error>() {
        Ok(ours) => return *ours,
        Err(cause) => cause,
    };
    if sources(&*cause).any(|source| source.is::<LengthLimitError>()) {
        let message = "the body is over the size limit of another layer";
        return Error::new(ErrorKind::TooLarge, message).caused_by(cause);
    }
    Error::new(ErrorKind::Body, "the body could not be read").caused_by(cause)
}

macro_rules! body_from {
    ($($source:ty),*) => {$(
        impl From<$source> for Body {
            fn from(bytes: $source) -> Self {
                Self(Inner::Whole(bytes.into()))
            }
        }
    )*};
}
body_from!(Bytes, Vec<u8>, String, &'static [u8], &'static str);

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body")
            .field("len", &http_body::Body::size_hint(self).exact())
            .finish_non_exhaustive()
    }
}
