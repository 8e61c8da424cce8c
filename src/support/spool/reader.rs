//! Reads a spool as a body.

use std::io::{self, Read, Seek, SeekFrom};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::task::{JoinHandle, spawn_blocking};

use super::{FILE_CHUNK, Spooled, Storage};
use crate::support::task::lock;

/// A body of known length that gives a spool's bytes from the start.
pub(crate) struct SpoolReader {
    spooled: Arc<Spooled>,
    /// How many bytes have been given.
    offset: u64,
    /// The index of the next piece, if the spool is in memory.
    next_piece: usize,
    /// The read that is under way on another thread, if the spool is a file.
    file_read: Option<JoinHandle<io::Result<Bytes>>>,
}

impl SpoolReader {
    pub(crate) fn new(spooled: Arc<Spooled>) -> Self {
        Self {
            spooled,
            offset: 0,
            next_piece: 0,
            file_read: None,
        }
    }

    fn remaining(&self) -> u64 {
        self.spooled.len - self.offset
    }

    /// The next piece. The caller has checked that some bytes remain.
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        if let Storage::Memory(pieces) = &self.spooled.storage {
            let piece = pieces[self.next_piece].clone();
            self.next_piece += 1;
            return Poll::Ready(Ok(piece));
        }

        let file_read = self
            .file_read
            .get_or_insert_with(|| start_read(self.spooled.clone(), self.offset));
        let chunk = ready!(Pin::new(file_read).poll(cx));
        self.file_read = None;
        Poll::Ready(chunk?)
    }
}

/// Reads the chunk at `offset` of a spool's file, on a thread that may block.
fn start_read(spooled: Arc<Spooled>, offset: u64) -> JoinHandle<io::Result<Bytes>> {
    // The buffer is allocated on this thread, or each blocking thread would grow an arena of the
    // allocator's for itself.
    let len = (spooled.len - offset).min(FILE_CHUNK as u64);
    let mut chunk = vec![0; len as usize];

    spawn_blocking(move || {
        let Storage::File(file) = &spooled.storage else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let mut file = lock(file);
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(&mut chunk)?;
        Ok(chunk.into())
    })
}

impl http_body::Body for SpoolReader {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.remaining() == 0 {
            return Poll::Ready(None);
        }
        let piece = ready!(self.poll_piece(cx))?;
        self.offset += piece.len() as u64;
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.remaining() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.remaining())
    }
}
