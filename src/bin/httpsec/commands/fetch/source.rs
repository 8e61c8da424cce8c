//! A body that is read as it is sent.

use std::io::{self, Cursor};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anyhow::{Result, ensure};
use bytes::{Bytes, BytesMut};
use http_body::{Frame, SizeHint};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncReadExt};

const PIECE: usize = 256 << 10;

pub(super) struct Source {
    reader: Pin<Box<dyn AsyncRead + Send>>,
    left: Option<u64>,
    buffer: BytesMut,
}

impl Source {
    pub(super) fn new(reader: impl AsyncRead + Send + 'static, len: Option<u64>) -> Self {
        Self {
            reader: Box::pin(reader.take(len.unwrap_or(u64::MAX))),
            left: len,
            buffer: BytesMut::new(),
        }
    }

    pub(super) async fn of_file(mut file: File) -> Result<Self> {
        let metadata = file.metadata().await?;
        ensure!(!metadata.is_dir(), "it is a folder");
        if !metadata.is_file() {
            return Ok(Self::new(file, None));
        }
        if metadata.len() > PIECE as u64 {
            return Ok(Self::new(file, Some(metadata.len())));
        }
        // The files of /proc and /sys do not have the length that they claim.
        let mut start = Vec::new();
        let len = (&mut file)
            .take(PIECE as u64 + 1)
            .read_to_end(&mut start)
            .await?;
        Ok(if len > PIECE {
            Self::from(start).followed_by(Self::new(file, None))
        } else {
            start.into()
        })
    }

    pub(super) async fn read_to_end(mut self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.reader.read_to_end(&mut bytes).await.map(|_| bytes)
    }

    pub(super) fn followed_by(self, next: Self) -> Self {
        Self::new(
            self.reader.chain(next.reader),
            self.left.zip(next.left).map(|(own, next)| own + next),
        )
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
            left,
            buffer,
        } = self.get_mut();
        if buffer.capacity() < PIECE / 16 {
            buffer.reserve(PIECE);
        }
        let len = ready!(tokio_util::io::poll_read_buf(reader.as_mut(), cx, buffer))?;
        *left = left.map(|left| left - len as u64);
        Poll::Ready(match (len, left) {
            (0, Some(1..)) => Some(Err(io::Error::other(
                "the file shrank while it was being sent",
            ))),
            (0, _) => None,
            _ => Some(Ok(Frame::data(buffer.split().freeze()))),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.left == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}
