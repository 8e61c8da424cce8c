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
    /// A new fault for a request's body, if the body can still fail after [`open`](Self::open) has
    /// returned.
    pub(crate) fn fault_for(&self, records: Option<&RecordReader>) -> Option<Fault> {
        if self.is_one_record(records?) {
            return None;
        }
        Some(Fault::default())
    }

    /// Turns the body of an outer message into the plaintext of its records.
    ///
    /// `records` is `None` if the sealed head says that there is no body. Only a request has a
    /// `fault`. The plaintext fails once `approval` is withdrawn.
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

        // Streaming a single record too would make a small exchange in memory about 9% slower.
        if self.is_one_record(&reader)
            && let Inner::Whole(bytes) = &mut self.0
        {
            let received = bytes.len() as u64;
            return match reader.read(bytes)? {
                Some(Record::Last(data)) => Ok(data.into()),
                _ => Err(cut_error(received, None)),
            };
        }

        let opening = Opening {
            source: self.not_lingering(),
            input: Bytes::new(),
            received: 0,
            stall: StallTimer::new(limits.stall_timeout),
            state: State::Reading(reader),
            held_back: Bytes::new(),
            fault,
        };
        // Unlike an outgoing body, this one registers with the cutter only once it is polled. Until
        // then it gives nothing, and keeps none of the application's resources alive.
        let guarded = Guarded::new(opening, approval);
        Ok(Self::streaming(guarded).collectable_up_to(limits.max_size))
    }

    /// Whether an opened body has records although its `content-length` is 0. Nobody would read
    /// such a body, so its records would go unchecked.
    pub(crate) fn is_said_to_be_empty(&self) -> bool {
        !self.is_end_stream() && self.size_hint().exact() == Some(0)
    }

    /// Reads a body that [is said to be empty](Self::is_said_to_be_empty), and fails if it is not.
    /// The body that it returns has the same trailers.
    pub(crate) async fn check_empty(mut self) -> Result<Self, Error> {
        let last_frame = self.frame().await.transpose()?;
        let Some(trailers) = last_frame.and_then(|frame| frame.into_trailers().ok()) else {
            return Ok(Self::empty());
        };
        let trailers = std::future::ready(Some(Ok(trailers)));
        Ok(Self::new(Self::empty().with_trailers(trailers)))
    }

    /// Whether this outer body is whole in memory, and is as long as a single record with all the
    /// plaintext would be.
    fn is_one_record(&self, reader: &RecordReader) -> bool {
        let Inner::Whole(bytes) = &self.0 else {
            return false;
        };
        let Some(plain_len) = reader.remaining() else {
            return false;
        };
        let received = bytes.len() as u64;
        let record_overhead = sealed_len(0);
        // The last comparison rules out plaintext that is too long for one record.
        plain_len > 0
            && received == plain_len.saturating_add(record_overhead)
            && received == sealed_len(plain_len)
    }
}

/// A body that gives the plaintext of its source's records, each after its tag has passed.
///
/// It ends cleanly only at a last record. If the source ends before one, the body was cut.
struct Opening {
    /// The body of the outer message.
    source: Body,
    /// What the source has given and the reader has not yet taken.
    input: Bytes,
    /// How many bytes the source has given.
    received: u64,
    stall: StallTimer,
    state: State,
    /// Plaintext that completes the stated length, but came in a record that is not the last. It is
    /// held back until the last record has passed, since a reader such as hyper stops once it has
    /// the stated length, and would not see a later failure.
    held_back: Bytes,
    /// For a request, where its failure is shared with the responder.
    fault: Option<Fault>,
}

enum State {
    Reading(RecordReader),
    /// The last record has passed, and only its trailers are still to be given.
    Trailing(Box<HeaderMap>),
    Ended,
    /// Every poll gives this error, so that no reader takes the next one for a clean end.
    Failed(Error),
}

impl Opening {
    /// The next record, or `None` after the last.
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
                // Even empty input keeps the transport's buffer alive, which an idle stream must
                // not.
                self.input = Bytes::new();
            }
            match record {
                Some(Record::More(data)) if reader.remaining() == Some(0) => {
                    self.held_back = data;
                    continue;
                }
                Some(record) => {
                    // A body of known length must keep its pace from record to record, and a stream
                    // only within each.
                    match reader.remaining() {
                        Some(_) => self.stall.pause(),
                        None => self.stall.reset(),
                    }
                    return Poll::Ready(Ok(Some(record)));
                }
                None => {}
            }

            // The reader needs more input.
            let frame = match Pin::new(&mut self.source).poll_frame(cx) {
                Poll::Ready(Some(Ok(frame))) => frame,
                Poll::Ready(Some(Err(cause))) => {
                    return Poll::Ready(Err(cut_error(self.received, Some(cause))));
                }
                Poll::Ready(None) => return Poll::Ready(Err(cut_error(self.received, None))),
                Poll::Pending => break,
            };
            self.input = frame.into_data().unwrap_or_default();
            self.received += self.input.len() as u64;
            if self.input.is_empty() {
                // An empty frame counts as waiting, or an endless run of them would dodge the
                // timer.
                cx.waker().wake_by_ref();
                break;
            }
        }

        // A stream may be silent for any time between its records.
        let may_be_silent = reader.remaining().is_none() && !reader.is_within_record();
        if may_be_silent {
            return Poll::Pending;
        }
        let stalled = ready!(self.stall.poll(cx, self.received));
        Poll::Ready(Err(stall_error(stalled)))
    }

    /// As [`poll_record`](Self::poll_record), but it fails if the responder has raised the fault.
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

    /// Makes every later poll give `error`, and tells the responder if this is a request.
    fn fail(&mut self, error: Error) {
        if let Some(fault) = &self.fault {
            fault.raise(error.clone());
        }
        let source = self.stop_reading(State::Failed(error));
        // Only a responder has a refusal to deliver, for which the connection must stay open.
        let is_request = self.fault.is_some();
        if is_request {
            drop(source.lingering());
        }
    }

    /// Goes to `state`, and returns the source, from which no more records will be read.
    fn stop_reading(&mut self, state: State) -> Body {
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
        let held_back = std::mem::take(&mut self.held_back);
        let last_frame = match record {
            Ok(Some(Record::More(data))) => return Poll::Ready(Some(Ok(Frame::data(data)))),
            Ok(Some(Record::Trailers(trailers))) if !held_back.is_empty() => {
                self.stop_reading(State::Trailing(Box::new(trailers)))
                    .discard();
                return Poll::Ready(Some(Ok(Frame::data(held_back))));
            }
            Ok(Some(Record::Trailers(trailers))) => Some(Frame::trailers(trailers)),
            // The stated length is used up, so this record has no bytes of its own.
            Ok(Some(Record::Last(_))) if !held_back.is_empty() => Some(Frame::data(held_back)),
            Ok(Some(Record::Last(data))) if !data.is_empty() => Some(Frame::data(data)),
            Ok(Some(Record::Last(_)) | None) => None,
            Err(error) => {
                self.fail(error.clone());
                return Poll::Ready(Some(Err(error)));
            }
        };
        self.stop_reading(State::Ended).discard();
        Poll::Ready(last_frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.state, State::Ended)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.state {
            State::Reading(reader) => match reader.remaining() {
                Some(unread) => SizeHint::with_exact(unread + self.held_back.len() as u64),
                None => SizeHint::new(),
            },
            State::Trailing(_) | State::Ended => SizeHint::with_exact(0),
            State::Failed(_) => SizeHint::new(),
        }
    }
}

/// The error for an outer body that ended, or failed with `cause`, before the last record.
///
/// The cause goes into the message and is not made the error's source, because tonic takes a
/// cancelled stream that it finds among the sources for a clean end.
fn cut_error(received: u64, cause: Option<Error>) -> Error {
    let kind = match &cause {
        Some(cause) if cause.kind() == ErrorKind::TooLarge => ErrorKind::TooLarge,
        _ => ErrorKind::Body,
    };
    let message = format_args!("the body was cut after {received} bytes, before its last record");
    let error = Error::new(kind, message);
    match cause {
        Some(cause) => error.noting(Causes(&cause)),
        None => error,
    }
}
