//! Seals a body as its source gives it.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};

use super::Fault;
use crate::httpsec::protocol::sealed::RecordWriter;
use crate::httpsec::{Body, Error, ErrorKind};

/// How many bytes are sealed in one poll: enough to keep writes to the socket large, and little
/// enough to stay in the processor's cache.
pub(super) const BATCH_LEN: u64 = 64 << 10;
/// How many bytes of plaintext fill a record.
const FULL_RECORD_LEN: u64 = 16 << 10;

/// A body that turns the plaintext of its source into records.
///
/// Each poll moves plaintext into the writer until the source waits or a batch is full, and then
/// gives the sealed records as one frame. A body whose outer length is stated must fill its
/// records. Any other is a stream, whose bytes are sent as soon as its source waits.
pub(super) struct Sealing {
    source: Body,
    /// What the source has given and the writer has not yet taken.
    piece: Bytes,
    /// How much plaintext the source still owes, if the sealed head states a length.
    unread: Option<u64>,
    /// How many bytes of records are still to be given. It is `None` for a stream.
    unsent: Option<u64>,
    state: State,
    /// For a response, the fault of the request's body.
    fault: Option<Fault>,
}

enum State {
    Writing(RecordWriter),
    /// The last record has been given.
    Ended,
    /// Every poll gives this error, so that no reader takes the next one for a clean end.
    Failed(Error),
}

/// Why the writer gets no more plaintext for now.
enum Pause {
    BatchIsFull,
    SourceWaits,
    SourceEnded { trailers: Option<HeaderMap> },
}

impl Sealing {
    /// `inner_length` is what the sealed head states, and `outer_length` is that of all the
    /// records.
    pub(super) fn new(
        source: Body,
        writer: RecordWriter,
        inner_length: Option<u64>,
        outer_length: Option<u64>,
        fault: Option<Fault>,
    ) -> Self {
        Self {
            source,
            piece: Bytes::new(),
            unread: inner_length,
            unsent: outer_length,
            state: State::Writing(writer),
            fault,
        }
    }

    fn is_stream(&self) -> bool {
        self.unsent.is_none()
    }

    /// The records that can be sent now, which may be none.
    ///
    /// The caller has taken `writer` out of the state and left [`State::Ended`]. If the body goes
    /// on, this puts the writer back.
    fn next_records(
        &mut self,
        mut writer: RecordWriter,
        cx: &mut Context<'_>,
    ) -> Result<Bytes, Error> {
        let pause = self.fill(&mut writer, cx);
        if let Some(fault) = self.fault.as_ref().and_then(Fault::get) {
            let message = format_args!("the request failed under its response: {fault}");
            return Err(Error::new(fault.kind(), message));
        }

        let failure = match pause {
            Ok(Pause::SourceEnded { trailers }) => return finish(writer, trailers),
            Ok(Pause::BatchIsFull) => None,
            Ok(Pause::SourceWaits) => {
                self.flush_if_due(&mut writer)?;
                None
            }
            // What the source gave before it failed is still sent, and the error follows it.
            Err(error) => {
                self.flush_if_due(&mut writer)?;
                Some(error)
            }
        };
        let records = writer.take();
        self.state = match failure {
            Some(error) => State::Failed(error),
            None => State::Writing(writer),
        };
        Ok(records)
    }

    /// Moves plaintext from the source to the writer, until there is a reason to pause.
    fn fill(&mut self, writer: &mut RecordWriter, cx: &mut Context<'_>) -> Result<Pause, Error> {
        loop {
            while !self.piece.is_empty() {
                if writer.is_full() {
                    writer.flush()?;
                }
                if writer.ready_len() as u64 >= BATCH_LEN {
                    return Ok(Pause::BatchIsFull);
                }
                writer.reserve(self.expected_batch_len() as usize);
                writer.write(&mut self.piece);
            }
            // Even an empty piece keeps its source's buffer alive, which an idle stream must not.
            self.piece = Bytes::new();

            if self.source.is_end_stream() {
                return self.end(None);
            }
            let frame = match Pin::new(&mut self.source).poll_frame(cx) {
                Poll::Ready(Some(frame)) => frame?,
                Poll::Ready(None) => return self.end(None),
                Poll::Pending => return Ok(Pause::SourceWaits),
            };
            let piece = match frame.into_data() {
                Ok(piece) => piece,
                Err(frame) => return self.end(frame.into_trailers().ok()),
            };
            if piece.is_empty() {
                // Yielding keeps an endless run of empty pieces from holding the thread.
                cx.waker().wake_by_ref();
                return Ok(Pause::SourceWaits);
            }

            if let Some(unread) = &mut self.unread {
                let left = unread.checked_sub(piece.len() as u64);
                *unread = left.ok_or_else(|| wrong_length("longer"))?;
            }
            self.piece = piece;
        }
    }

    /// Checks that the source, which has ended, gave all that the head states.
    fn end(&self, trailers: Option<HeaderMap>) -> Result<Pause, Error> {
        if self.unread.is_some_and(|unread| unread > 0) {
            return Err(wrong_length("shorter"));
        }
        // A stated outer length has no room for trailers that were not announced.
        let trailers = trailers.filter(|_| self.is_stream());
        Ok(Pause::SourceEnded { trailers })
    }

    /// Seals the record that is being filled, if it should not wait for more of the source.
    fn flush_if_due(&self, writer: &mut RecordWriter) -> Result<(), Error> {
        // A full record that completes the stated length must be sealed as the last one.
        let is_full_and_not_last = writer.is_full() && self.unread != Some(0);
        if self.is_stream() || is_full_and_not_last {
            writer.flush()?;
        }
        Ok(())
    }

    /// How much plaintext will likely be sealed before the next pause. It sizes the writer's
    /// buffer.
    fn expected_batch_len(&self) -> u64 {
        let at_hand = self.piece.len() as u64;
        match self.unread {
            Some(unread) if !self.is_stream() => at_hand.saturating_add(unread).min(BATCH_LEN),
            // A short piece of a stream is most often an event, with nothing behind it.
            _ if at_hand < FULL_RECORD_LEN => at_hand,
            _ => BATCH_LEN,
        }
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
            State::Writing(writer) => match self.next_records(writer, cx) {
                Ok(records) if records.is_empty() => {}
                Ok(records) => {
                    if let Some(unsent) = &mut self.unsent {
                        *unsent = unsent.saturating_sub(records.len() as u64);
                    }
                    return Poll::Ready(Some(Ok(Frame::data(records))));
                }
                Err(error) => self.state = State::Failed(error),
            },
            ended_or_failed => self.state = ended_or_failed,
        }

        // There is no record to give.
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

/// Seals the last record, and gives all the records that have not been sent.
fn finish(writer: RecordWriter, trailers: Option<HeaderMap>) -> Result<Bytes, Error> {
    let records = writer.finish(trailers.as_ref());
    if let Err(reason) = &records {
        // The log is the only trace: the other end sees only a cut, and a server drops the error of
        // a body that it sends.
        tracing::warn!(%reason, "the end of a body cannot be sealed");
    }
    records
}

/// `comparison` is "longer" or "shorter".
fn wrong_length(comparison: &str) -> Error {
    let message = format_args!("the body is {comparison} than its Content-Length");
    Error::new(ErrorKind::Body, message)
}
