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

/// What keeping a piece costs beside its bytes.
const OVERHEAD: u64 = 64;

pub(crate) struct Resendable(Kept);

enum Kept {
    Whole(Bytes),
    Once(Option<Body>),
    Recorded(Arc<Mutex<Recording>>),
}

struct Recording {
    source: Body,
    size_hint: SizeHint,
    pieces: Vec<Bytes>,
    trailers: Option<HeaderMap>,
    /// How much more may be kept. `None` once something was not.
    room: Option<u64>,
    /// Only the latest send may read.
    sends: u8,
}

impl Resendable {
    pub(crate) fn new(body: Body, may_resend: bool, limits: &BodyLimits) -> Self {
        Self(match body.0 {
            Inner::Whole(bytes) => Kept::Whole(bytes),
            _ if !may_resend => Kept::Once(Some(body)),
            _ => Kept::Recorded(Arc::new(Mutex::new(Recording {
                size_hint: body.size_hint(),
                source: body,
                pieces: Vec::new(),
                trailers: None,
                room: Some(limits.memory_threshold),
                sends: 0,
            }))),
        })
    }

    /// The body from its start, if all that it has given is still here.
    pub(crate) fn start(&mut self) -> Option<Body> {
        match &mut self.0 {
            Kept::Whole(bytes) => Some(bytes.clone().into()),
            Kept::Once(body) => body.take(),
            Kept::Recorded(shared) => {
                let mut recording = lock(shared);
                recording.room?;
                recording.sends += 1;
                let (send, size_hint) = (recording.sends, recording.size_hint);
                drop(recording);
                Some(Body::streaming(Playback {
                    shared: shared.clone(),
                    send,
                    size_hint,
                    position: 0,
                }))
            }
        }
    }
}

impl Drop for Resendable {
    fn drop(&mut self) {
        if let Kept::Recorded(shared) = &self.0 {
            lock(shared).room = None;
        }
    }
}

impl Recording {
    /// Whether it was kept.
    fn keep(&mut self, frame: &Frame<Bytes>) -> bool {
        let Some(room) = self.room else { return false };
        match frame.data_ref() {
            // One piece is in memory already.
            Some(only) if self.pieces.is_empty() && self.source.is_end_stream() => {
                self.pieces.push(only.clone())
            }
            Some(piece) => {
                self.room = room.checked_sub(piece.len() as u64 + OVERHEAD);
                // A copy, since the piece may keep a whole read buffer alive.
                self.pieces
                    .extend(self.room.map(|_| Bytes::copy_from_slice(piece)));
            }
            None => self.trailers = frame.trailers_ref().cloned(),
        }
        self.room.is_some()
    }

    fn len(&self) -> usize {
        self.pieces.len() + usize::from(self.trailers.is_some())
    }
}

struct Playback {
    shared: Arc<Mutex<Recording>>,
    send: u8,
    size_hint: SizeHint,
    /// How many of the kept frames it has given.
    position: usize,
}

impl http_body::Body for Playback {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Self {
            shared,
            send,
            size_hint,
            position,
        } = self.get_mut();
        let mut recording = lock(shared);
        if recording.sends != *send {
            return Poll::Ready(Some(Err(Error::new(
                ErrorKind::Body,
                "the request is being sent again",
            ))));
        }
        let frame = if *position < recording.len() {
            *position += 1;
            let piece = recording
                .pieces
                .get(*position - 1)
                .cloned()
                .map(Frame::data);
            piece.or_else(|| recording.trailers.clone().map(Frame::trailers))
        } else {
            if recording.room.is_none() {
                (recording.pieces, recording.trailers, *position) = (Vec::new(), None, 0);
            }
            // What a source gives after an error must not pass for the rest of the body.
            let frame = ready!(Pin::new(&mut recording.source).poll_frame(cx)).transpose();
            let frame = frame.inspect_err(|_| recording.room = None)?;
            *position += usize::from(frame.as_ref().is_some_and(|frame| recording.keep(frame)));
            frame
        };
        let given = frame
            .as_ref()
            .and_then(Frame::data_ref)
            .map_or(0, Bytes::len) as u64;
        *size_hint = size_hint
            .exact()
            .map(|left| SizeHint::with_exact(left.saturating_sub(given)))
            .unwrap_or_default();
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        let recording = lock(&self.shared);
        recording.sends == self.send
            && self.position >= recording.len()
            && recording.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.size_hint
    }
}
