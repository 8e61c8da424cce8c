//! Seals a body as its source gives it.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};

use super::Fault;
use crate::httpsec::body::guarded::Guarded;
use crate::httpsec::body::limits::check_size;
use crate::httpsec::body::{Body, BodyLimits, Inner};
use crate::httpsec::protocol::sealed::{Framing, RecordWriter, sealed_len};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Error, ErrorKind};

/// How much is sealed at a time: enough to keep writes large, and little enough to stay in the
/// cache.
const BATCH: u64 = 64 << 10;
const FULL: u64 = 16 << 10;

/// How a body is to be sent, which its head must say first.
pub(crate) struct Outgoing {
    body: Body,
    pub(crate) has_body: bool,
    /// A `content-length` for the head, which has none.
    pub(crate) added_length: Option<u64>,
    length: Option<u64>,
    /// Every record but the last is full, so the sealed length is known. There are no trailers.
    is_sized: bool,
}

impl Outgoing {
    pub(crate) fn new(headers: &HeaderMap, body: Body, limits: &BodyLimits) -> Result<Self, Error> {
        let (
            Framing {
                length: declared,
                announces_trailers,
            },
            hinted,
        ) = (Framing::of(headers)?, body.size_hint().exact());
        if let Some((declared, hinted)) = declared
            .zip(hinted)
            .filter(|(declared, hinted)| declared != hinted)
        {
            let message =
                format_args!("the body has {hinted} bytes, but its Content-Length is {declared}");
            return Err(Error::new(ErrorKind::Body, message));
        }
        let is_sized = declared.or(hinted).is_some() && !announces_trailers;
        let has_body = !(body.is_end_stream() || (is_sized && hinted == Some(0)));
        let added_length = hinted.filter(|_| is_sized && has_body && declared.is_none());
        let length = declared.or(added_length);
        check_size(length.unwrap_or(0), limits.max_size)?;
        Ok(Self {
            body,
            has_body,
            added_length,
            length,
            is_sized,
        })
    }

    pub(crate) fn none() -> Self {
        Self {
            body: Body::empty(),
            has_body: false,
            added_length: None,
            length: None,
            is_sized: true,
        }
    }

    /// Whether there is a body whose sealed length is unknown.
    pub(crate) fn is_stream(&self) -> bool {
        self.has_body && !self.is_sized
    }

    /// After a `fault`, or once `approval` has been withdrawn, the body gets no last record. A
    /// short one is sealed at once, so the caller must just have confirmed the approval.
    pub(crate) fn seal(
        self,
        writer: RecordWriter,
        approval: &Approval,
        fault: Option<Fault>,
    ) -> Result<Body, Error> {
        match &self.body.0 {
            _ if !self.has_body => Ok(Body::empty()),
            Inner::Whole(bytes) if bytes.len() as u64 <= BATCH => {
                writer.seal_all(bytes).map(Body::from)
            }
            _ => {
                let sealing = Sealing {
                    source: self.body,
                    piece: Bytes::new(),
                    unread: self.length,
                    unsent: self.length.filter(|_| self.is_sized).map(sealed_len),
                    state: State::Writing(writer),
                    fault,
                };
                Ok(Body::streaming(
                    Guarded::new(sealing, approval).watched_if_long(),
                ))
            }
        }
    }
}

struct Sealing {
    source: Body,
    /// What the source gave, and the writer has not had.
    piece: Bytes,
    /// What the source still owes of a known length.
    unread: Option<u64>,
    /// What is left of the sealed length, if that is known.
    unsent: Option<u64>,
    state: State,
    fault: Option<Fault>,
}

enum State {
    Writing(RecordWriter),
    Ended,
    Failed(Error),
}

/// Why the writer gets no more for now.
enum Pause {
    BatchIsFull,
    SourceWaits,
    End(Option<HeaderMap>),
}

impl Sealing {
    /// How much will likely be sealed before the next pause. A short piece of a stream is sent at
    /// once.
    fn room(&self) -> u64 {
        let at_hand = self.piece.len() as u64;
        match self.unsent.and(self.unread) {
            Some(unread) => at_hand.saturating_add(unread).min(BATCH),
            None if at_hand < FULL => at_hand,
            None => BATCH,
        }
    }

    fn fill(&mut self, writer: &mut RecordWriter, cx: &mut Context<'_>) -> Result<Pause, Error> {
        loop {
            while !self.piece.is_empty() {
                if writer.is_full() {
                    writer.flush()?;
                }
                if writer.ready_len() as u64 >= BATCH {
                    return Ok(Pause::BatchIsFull);
                }
                writer.reserve(self.room() as usize);
                writer.write(&mut self.piece);
            }
            // An idle stream must not keep its source's buffer alive.
            self.piece = Bytes::new();
            let frame = match self.source.is_end_stream() {
                true => Poll::Ready(None),
                false => Pin::new(&mut self.source).poll_frame(cx),
            };
            let Poll::Ready(frame) = frame else {
                return Ok(Pause::SourceWaits);
            };
            match frame.transpose()?.map(Frame::into_data) {
                Some(Ok(piece)) if piece.is_empty() => {
                    cx.waker().wake_by_ref();
                    return Ok(Pause::SourceWaits);
                }
                Some(Ok(piece)) => {
                    let unread = self
                        .unread
                        .map(|unread| unread.checked_sub(piece.len() as u64).ok_or("longer"));
                    (self.unread, self.piece) = (unread.transpose().map_err(wrong_length)?, piece);
                }
                _ if self.unread.is_some_and(|unread| unread > 0) => {
                    return Err(wrong_length("shorter"));
                }
                Some(Err(frame)) if self.unsent.is_none() => {
                    return Ok(Pause::End(frame.into_trailers().ok()));
                }
                _ => return Ok(Pause::End(None)),
            }
        }
    }

    /// The records that can be sent now, if any.
    fn next(&mut self, mut writer: RecordWriter, cx: &mut Context<'_>) -> Result<Bytes, Error> {
        let pause = self.fill(&mut writer, cx);
        if let Some(fault) = self.fault.as_ref().and_then(Fault::get) {
            return Err(Error::new(
                fault.kind(),
                format_args!("the request failed under its response: {fault}"),
            ));
        }
        let is_stream = self.unsent.is_none();
        let failure = match pause {
            Ok(Pause::End(trailers)) => {
                // The other end sees only a cut, and a server drops the error of its body.
                let warn =
                    |reason: &Error| tracing::warn!(%reason, "the end of a body cannot be sealed");
                return writer.finish(trailers.as_ref()).inspect_err(warn);
            }
            Ok(Pause::BatchIsFull) => None,
            pause => {
                if is_stream || (writer.is_full() && self.unread != Some(0)) {
                    writer.flush()?;
                }
                pause.err()
            }
        };
        let records = writer.take();
        self.state = failure.map_or(State::Writing(writer), State::Failed);
        Ok(records)
    }
}

impl http_body::Body for Sealing {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match std::mem::replace(&mut self.state, State::Ended) {
            State::Writing(writer) => match self.next(writer, cx) {
                Ok(records) if records.is_empty() => {}
                Ok(records) => {
                    self.unsent = self
                        .unsent
                        .map(|unsent| unsent.saturating_sub(records.len() as u64));
                    return Poll::Ready(Some(Ok(Frame::data(records))));
                }
                Err(error) => self.state = State::Failed(error),
            },
            other => self.state = other,
        }
        match &self.state {
            State::Writing(_) => Poll::Pending,
            State::Ended => Poll::Ready(None),
            State::Failed(error) => Poll::Ready(Some(Err(error.clone()))),
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.state, State::Ended)
    }

    fn size_hint(&self) -> SizeHint {
        self.unsent.map(SizeHint::with_exact).unwrap_or_default()
    }
}

fn wrong_length(how: &str) -> Error {
    Error::new(
        ErrorKind::Body,
        format_args!("the body is {how} than its Content-Length"),
    )
}
