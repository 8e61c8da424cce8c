//! Holds a response's body until all of it has passed its hash.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Body as _;
use http_body_util::BodyExt;

use super::Body;
use super::layer::Settings;
use crate::crypto_url::{Error, ErrorKind};
use crate::support::spool::{SpoolReader, SpoolWriter, WriteError};
use crate::support::stall::StallTimer;

/// Content that is larger than this goes to a temporary file.
const MEMORY_THRESHOLD: u64 = 2 << 20;

impl Settings {
    /// Reads `body` to its end, and returns a body with the same bytes. `body` checks the hash, so
    /// an error here is all that the caller sees of wrong content.
    pub(super) async fn hold(&self, mut body: Body) -> Result<Body, Error> {
        let mut writer = SpoolWriter::new(self.spool_dir.as_deref());
        let mut stall = StallTimer::new(self.stall_timeout);
        loop {
            let received = writer.len();
            if body.size_hint().lower().saturating_add(received) > self.max_size {
                let message =
                    format_args!("the content is over the limit of {} bytes", self.max_size);
                return Err(Error::new(ErrorKind::TooLarge, message));
            }

            let next = poll_fn(|cx| poll_piece(&mut body, &mut stall, received, cx));
            let Some(piece) = next.await? else {
                break;
            };
            // The server is not yet authenticated, and could make each piece keep a whole read
            // buffer alive. A copy takes only the memory that the threshold counts.
            let copy = Bytes::copy_from_slice(&piece);
            writer.push(copy).await.map_err(unwritable)?;
            if writer.len() > MEMORY_THRESHOLD && !writer.is_on_disk() {
                writer.move_to_disk().await.map_err(unwritable)?;
            }
        }

        let spooled = writer.finish().await.map_err(unwritable)?;
        let reader = SpoolReader::new(Arc::new(spooled));
        Ok(Body::new(reader.map_err(unreadable)))
    }
}

/// The next piece of a body that has given `received` bytes, or `None` at its end.
fn poll_piece(
    body: &mut Body,
    stall: &mut StallTimer,
    received: u64,
    cx: &mut Context<'_>,
) -> Poll<Result<Option<Bytes>, Error>> {
    if let Poll::Ready(frame) = Pin::new(body).poll_frame(cx) {
        let piece = frame.transpose()?.and_then(|frame| frame.into_data().ok());
        return Poll::Ready(Ok(piece));
    }
    let stalled = ready!(stall.poll(cx, received));
    let message = format_args!("the content {stalled}");
    Poll::Ready(Err(Error::new(ErrorKind::Timeout, message)))
}

fn unwritable(error: WriteError) -> Error {
    let dir = error.dir.display();
    let message = format_args!("the content could not be written to a temporary file in {dir}");
    Error::new(ErrorKind::Io, message).caused_by(error.cause)
}

fn unreadable(cause: io::Error) -> Error {
    let message = "the content could not be read from its temporary file";
    Error::new(ErrorKind::Io, message).caused_by(cause)
}
