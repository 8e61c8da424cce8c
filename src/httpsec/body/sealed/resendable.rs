//! Keeps what a request's body has given, up to a limit, so that it can stream and still be sent
//! again.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};

use crate::httpsec::body::{Body, BodyLimits, Inner};
use crate::httpsec::{Error, ErrorKind};
use crate::support::task::lock;

/// How many bytes each kept piece counts for beside its own, so that tiny pieces are bounded too.
const PIECE_OVERHEAD: u64 = 64;

/// The body of a request that may have to be sent again, after the responder has refused its token.
///
/// Each send [starts](Self::start) a body of its own, which first gives what earlier sends have
/// read and then goes on with the source. Dropping this ends the keeping.
pub(crate) struct Resendable(Kept);

enum Kept {
    /// A body that is whole in memory can be sent any number of times.
    Whole(Bytes),
    /// The request must not be repeated, so nothing is kept. It is `None` after the one send.
    Once(Option<Body>),
    Recorded(Arc<Mutex<Recording>>),
}

/// A source, with the frames that it has given so far. The sends of one request share it.
struct Recording {
    source: Body,
    /// The source's hint before any of it was read.
    size_hint: SizeHint,
    pieces: Vec<Bytes>,
    trailers: Option<HeaderMap>,
    /// How many more bytes may be kept. `None` means that there will be no further send, because
    /// the recording has a gap or the call is over.
    room: Option<u64>,
    /// The number of the latest send. The transport may still be polling an earlier one, which must
    /// not take frames from the source.
    latest_send: u8,
}

impl Resendable {
    /// A streaming body is kept only if it `may_resend`, and only up to the memory threshold.
    pub(crate) fn new(body: Body, may_resend: bool, limits: &BodyLimits) -> Self {
        if let Inner::Whole(bytes) = body.0 {
            return Self(Kept::Whole(bytes));
        }
        if !may_resend {
            return Self(Kept::Once(Some(body)));
        }
        let recording = Recording {
            size_hint: body.size_hint(),
            source: body,
            pieces: Vec::new(),
            trailers: None,
            room: Some(limits.memory_threshold),
            latest_send: 0,
        };
        Self(Kept::Recorded(Arc::new(Mutex::new(recording))))
    }

    /// The body from its start, or `None` if some of what it has given was not kept.
    pub(crate) fn start(&mut self) -> Option<Body> {
        match &mut self.0 {
            Kept::Whole(bytes) => Some(bytes.clone().into()),
            Kept::Once(body) => body.take(),
            Kept::Recorded(recording) => Playback::start(recording).map(Body::streaming),
        }
    }
}

impl Drop for Resendable {
    fn drop(&mut self) {
        if let Kept::Recorded(recording) = &self.0 {
            lock(recording).room = None;
        }
    }
}

impl Recording {
    /// How many frames are kept.
    fn len(&self) -> usize {
        self.pieces.len() + usize::from(self.trailers.is_some())
    }

    /// The kept frame at `position`. The trailers come after the pieces.
    fn frame_at(&self, position: usize) -> Option<Frame<Bytes>> {
        match self.pieces.get(position) {
            Some(piece) => Some(Frame::data(piece.clone())),
            None => self.trailers.clone().map(Frame::trailers),
        }
    }

    /// Keeps a frame that the source has just given if there is room, and says whether there was.
    fn keep(&mut self, frame: &Frame<Bytes>) -> bool {
        let Some(room) = self.room else { return false };
        let Some(piece) = frame.data_ref() else {
            self.trailers = frame.trailers_ref().cloned();
            return true;
        };

        // A body of one piece is in memory already, so its size does not matter.
        let is_whole_body = self.pieces.is_empty() && self.source.is_end_stream();
        if is_whole_body {
            self.pieces.push(piece.clone());
            return true;
        }

        self.room = room.checked_sub(piece.len() as u64 + PIECE_OVERHEAD);
        let fits = self.room.is_some();
        if fits {
            // The piece is copied, since it may keep a whole read buffer alive.
            self.pieces.push(Bytes::copy_from_slice(piece));
        }
        fits
    }
}

/// The body of one send: the frames of a recording, and then the rest of its source.
struct Playback {
    recording: Arc<Mutex<Recording>>,
    /// The number of this send.
    send: u8,
    /// What is left to give.
    size_hint: SizeHint,
    /// How many of the kept frames this send has given.
    position: usize,
}

impl Playback {
    /// Begins a new send, which ends the one before. It is `None` if the recording has a gap.
    fn start(shared: &Arc<Mutex<Recording>>) -> Option<Self> {
        let mut recording = lock(shared);
        let is_complete = recording.room.is_some();
        if !is_complete {
            return None;
        }
        recording.latest_send += 1;
        Some(Self {
            recording: shared.clone(),
            send: recording.latest_send,
            size_hint: recording.size_hint,
            position: 0,
        })
    }

    /// The next frame, or `None` at the end of the body.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, Error>> {
        let mut recording = lock(&self.recording);
        if recording.latest_send != self.send {
            let error = Error::new(ErrorKind::Body, "the request is being sent again");
            return Poll::Ready(Err(error));
        }
        if self.position < recording.len() {
            let frame = recording.frame_at(self.position);
            self.position += 1;
            return Poll::Ready(Ok(frame));
        }

        if recording.room.is_none() {
            // This send has given all that was kept, and no other will need it.
            recording.pieces = Vec::new();
            recording.trailers = None;
            self.position = 0;
        }
        match ready!(Pin::new(&mut recording.source).poll_frame(cx)) {
            Some(Ok(frame)) => {
                if recording.keep(&frame) {
                    self.position += 1;
                }
                Poll::Ready(Ok(Some(frame)))
            }
            Some(Err(error)) => {
                // In a later send, what the source gives after its error would pass for the rest of
                // the body.
                recording.room = None;
                Poll::Ready(Err(error))
            }
            None => Poll::Ready(Ok(None)),
        }
    }
}

impl http_body::Body for Playback {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = ready!(self.poll_next(cx))?;

        let data = frame.as_ref().and_then(Frame::data_ref);
        let given = data.map_or(0, Bytes::len) as u64;
        self.size_hint = match self.size_hint.exact() {
            Some(left) => SizeHint::with_exact(left.saturating_sub(given)),
            None => SizeHint::new(),
        };
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        let recording = lock(&self.recording);
        recording.latest_send == self.send
            && self.position >= recording.len()
            && recording.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.size_hint
    }
}
