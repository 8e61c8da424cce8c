//! A body that is read as it is sent.

use std::io::{self, Cursor};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anyhow::{Result, ensure};
use bytes::{Bytes, BytesMut};
use http_body::{Frame, SizeHint};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncReadExt};

/// How much is read at a time. A file of up to this size is read whole when it is opened.
const PIECE_SIZE: usize = 256 << 10;

/// The buffer is renewed once it has less room than this, so that reads do not become tiny.
const MIN_BUFFER_ROOM: usize = PIECE_SIZE / 16;

/// A body made of files, standard input and bytes in memory.
///
/// If its length is known, it gives exactly that many bytes or fails, since the length has been
/// sent as `Content-Length`.
pub(super) struct Source {
    reader: Pin<Box<dyn AsyncRead + Send>>,
    /// How many bytes are still to come, if that is known.
    remaining: Option<u64>,
    /// Room for the next read. Each piece is split off its front.
    buffer: BytesMut,
}

impl Source {
    /// Reads `len` bytes of `reader`, or all of it if the length is unknown.
    pub(super) fn new(reader: impl AsyncRead + Send + 'static, len: Option<u64>) -> Self {
        Self {
            reader: Box::pin(reader.take(len.unwrap_or(u64::MAX))),
            remaining: len,
            buffer: BytesMut::new(),
        }
    }

    /// Reads a file, a pipe or a device. Only a regular file has a known length.
    pub(super) async fn of_file(mut file: File) -> Result<Self> {
        let metadata = file.metadata().await?;
        ensure!(!metadata.is_dir(), "it is a folder");
        if !metadata.is_file() {
            return Ok(Self::new(file, None));
        }
        if metadata.len() > PIECE_SIZE as u64 {
            return Ok(Self::new(file, Some(metadata.len())));
        }

        // The files of /proc and /sys claim a small length that they do not have, so a small file
        // is measured by reading it.
        let mut start = Vec::new();
        (&mut file)
            .take(PIECE_SIZE as u64 + 1)
            .read_to_end(&mut start)
            .await?;
        if start.len() > PIECE_SIZE {
            return Ok(Self::from(start).followed_by(Self::new(file, None)));
        }
        Ok(Self::from(start))
    }

    pub(super) async fn read_to_end(mut self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.reader.read_to_end(&mut bytes).await?;
        Ok(bytes)
    }

    /// Joins two sources. The length of the result is known if both of theirs are.
    pub(super) fn followed_by(self, next: Self) -> Self {
        let len = match (self.remaining, next.remaining) {
            (Some(first), Some(second)) => Some(first + second),
            _ => None,
        };
        Self::new(self.reader.chain(next.reader), len)
    }
}

impl From<Vec<u8>> for Source {
    fn from(bytes: Vec<u8>) -> Self {
        let len = bytes.len() as u64;
        Self::new(Cursor::new(bytes), Some(len))
    }
}

impl http_body::Body for Source {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self {
            reader,
            remaining,
            buffer,
        } = self.get_mut();
        if buffer.capacity() < MIN_BUFFER_ROOM {
            buffer.reserve(PIECE_SIZE);
        }

        let len = ready!(tokio_util::io::poll_read_buf(reader.as_mut(), cx, buffer))?;
        if let Some(remaining) = remaining {
            *remaining -= len as u64;
        }
        if len > 0 {
            return Poll::Ready(Some(Ok(Frame::data(buffer.split().freeze()))));
        }

        if remaining.is_some_and(|remaining| remaining > 0) {
            let error = io::Error::other("the file shrank while it was being sent");
            return Poll::Ready(Some(Err(error)));
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.remaining == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map(SizeHint::with_exact).unwrap_or_default()
    }
}
