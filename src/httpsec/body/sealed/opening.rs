//! Opens a sealed body as it comes.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;

use super::Fault;
use crate::error::Causes;
use crate::httpsec::body::guarded::Guarded;
use crate::httpsec::body::limits::{check_size, stall_error};
use crate::httpsec::body::{Body, BodyLimits, Inner};
use crate::httpsec::protocol::sealed::{Record, RecordReader, sealed_len};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Error, ErrorKind};
use crate::support::stall::StallTimer;

impl Body {
    /// A fault for a request's body, if it can still fail after it has been [opened](Self::open).
    pub(crate) fn fault_for(&self, records: Option<&RecordReader>) -> Option<Fault> {
        let streams = records.is_some_and(|reader| !self.is_one_record(reader));
        streams.then(Fault::default)
    }

    /// The plaintext of a message's `records`, if its head says that it has any. A response has no
    /// `fault`.
    pub(crate) fn open(
        mut self,
        records: Option<RecordReader>,
        limits: &BodyLimits,
        approval: &Approval,
        fault: Option<Fault>,
    ) -> Result<Self, Error> {
        let Some(mut reader) = records else {
            self.discard();
            return Ok(Self::empty());
        };
        check_size(reader.remaining().unwrap_or(0), limits.max_size)?;
        if self.is_one_record(&reader)
            && let Inner::Whole(bytes) = &mut self.0
        {
            let received = bytes.len() as u64;
            let Some(Record::Last(data)) = reader.read(bytes)? else {
                return Err(cut(received, None));
            };
            return Ok(data.into());
        }
        let opening = Opening {
            source: self.lingering(false),
            input: Bytes::new(),
            received: 0,
            stall: StallTimer::new(limits.stall_timeout),
            state: State::Reading(reader),
            completing: Bytes::new(),
            fault,
        };
        Ok(Self::streaming(Guarded::new(opening, approval)).collectable_up_to(limits.max_size))
    }

    /// Whether an opened body has records although its `content-length` is 0. Nobody would read
    /// them.
    pub(crate) fn is_said_to_be_empty(&self) -> bool {
        !self.is_end_stream() && self.size_hint().exact() == Some(0)
    }

    /// Reads a body that [is said to be empty](Self::is_said_to_be_empty), which fails if it is
    /// not. Its trailers stay.
    pub(crate) async fn check_empty(mut self) -> Result<Self, Error> {
        let last_frame = self.frame().await.transpose()?;
        Ok(
            match last_frame.and_then(|frame| frame.into_trailers().ok()) {
                Some(trailers) => {
                    Self::new(Self::empty().with_trailers(std::future::ready(Some(Ok(trailers)))))
                }
                None => Self::empty(),
            },
        )
    }

    /// Whether it is all here and has room for just one record, which must then be the whole body.
    fn is_one_record(&self, reader: &RecordReader) -> bool {
        let (Inner::Whole(bytes), Some(length @ 1..)) = (&self.0, reader.remaining()) else {
            return false;
        };
        let received = bytes.len() as u64;
        received == length.saturating_add(sealed_len(0)) && received == sealed_len(length)
    }
}

struct Opening {
    source: Body,
    input: Bytes,
    received: u64,
    stall: StallTimer,
    state: State,
    /// The piece that completes a known length, until the last record has shown that no more
    /// follows. A reader that has its length, as hyper, would not wait for that.
    completing: Bytes,
    fault: Option<Fault>,
}

enum State {
    Reading(RecordReader),
    /// All but the trailers has been given.
    Trailing(Box<HeaderMap>),
    Ended,
    /// It is given at every poll, so that no reader takes the next for a clean end.
    Failed(Error),
}

impl Opening {
    fn poll_record(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Record>, Error>> {
        let reader = match &mut self.state {
            State::Reading(reader) => reader,
            State::Trailing(trailers) => {
                return Poll::Ready(Ok(Some(Record::Trailers(std::mem::take(trailers)))));
            }
            State::Ended => return Poll::Ready(Ok(None)),
            State::Failed(error) => return Poll::Ready(Err(error.clone())),
        };
        loop {
            let record = reader.read(&mut self.input)?;
            if self.input.is_empty() {
                // An idle stream must not keep the transport's buffer alive.
                self.input = Bytes::new();
            }
            match (record, reader.remaining()) {
                (None, _) => {}
                (Some(Record::More(data)), Some(0)) => {
                    self.completing = data;
                    continue;
                }
                (record, Some(_)) => {
                    self.stall.pause();
                    return Poll::Ready(Ok(record));
                }
                (record, None) => {
                    self.stall.reset();
                    return Poll::Ready(Ok(record));
                }
            }
            match http_body::Body::poll_frame(Pin::new(&mut self.source), cx) {
                Poll::Ready(Some(Ok(frame))) => self.input = frame.into_data().unwrap_or_default(),
                Poll::Ready(Some(Err(cause))) => {
                    return Poll::Ready(Err(cut(self.received, Some(cause))));
                }
                Poll::Ready(None) => return Poll::Ready(Err(cut(self.received, None))),
                Poll::Pending => break,
            }
            self.received += self.input.len() as u64;
            if self.input.is_empty() {
                // Empty frames without end must not dodge the timer.
                cx.waker().wake_by_ref();
                break;
            }
        }
        if reader.is_within_record() || reader.remaining().is_some() {
            return self.stall.poll(cx, self.received).map(stall_error).map(Err);
        }
        Poll::Pending
    }

    /// As [`poll_record`](Self::poll_record), unless the responder has made the body fail.
    fn poll_unless_faulted(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Record>, Error>> {
        let polled = self.poll_record(cx)?;
        if let Some(fault) = &self.fault {
            match &polled {
                Poll::Pending => fault.check_and_wait(cx.waker())?,
                Poll::Ready(Some(Record::More(_))) => fault.check()?,
                Poll::Ready(_) => fault.check_and_finish()?,
            }
        }
        polled.map(Ok)
    }

    fn stop(&mut self, state: State) -> Body {
        self.state = state;
        self.input = Bytes::new();
        std::mem::take(&mut self.source)
    }
}

impl http_body::Body for Opening {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let record = ready!(self.poll_unless_faulted(cx));
        let completing = std::mem::take(&mut self.completing);
        let last = match record {
            Ok(Some(Record::More(data))) => return Poll::Ready(Some(Ok(Frame::data(data)))),
            Ok(Some(Record::Trailers(trailers))) if !completing.is_empty() => {
                self.stop(State::Trailing(Box::new(trailers))).discard();
                return Poll::Ready(Some(Ok(Frame::data(completing))));
            }
            // The length is used up, so this record has no bytes of its own.
            Ok(Some(Record::Last(_))) if !completing.is_empty() => Some(Frame::data(completing)),
            Ok(Some(Record::Last(data))) => (!data.is_empty()).then(|| Frame::data(data)),
            Ok(Some(Record::Trailers(trailers))) => Some(Frame::trailers(trailers)),
            Ok(None) => None,
            Err(error) => {
                if let Some(fault) = &self.fault {
                    fault.raise(error.clone());
                }
                // A responder has a refusal to deliver.
                let lingers = self.fault.is_some();
                drop(self.stop(State::Failed(error.clone())).lingering(lingers));
                return Poll::Ready(Some(Err(error)));
            }
        };
        self.stop(State::Ended).discard();
        Poll::Ready(last.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.state, State::Ended)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.state {
            State::Reading(reader) => match reader.remaining() {
                Some(unread) => SizeHint::with_exact(unread + self.completing.len() as u64),
                None => SizeHint::new(),
            },
            State::Trailing(_) | State::Ended => SizeHint::with_exact(0),
            State::Failed(_) => SizeHint::new(),
        }
    }
}

/// The cause is text and no source: tonic takes a cancelled stream that it finds among the sources
/// for a clean end.
fn cut(received: u64, cause: Option<Error>) -> Error {
    let kind = cause
        .as_ref()
        .map(Error::kind)
        .filter(|kind| *kind == ErrorKind::TooLarge)
        .unwrap_or(ErrorKind::Body);
    let error = Error::new(
        kind,
        format_args!("the body was cut after {received} bytes, before its last record"),
    );
    cause
        .iter()
        .fold(error, |error, cause| error.noting(Causes(cause)))
}
