//! Holds a body until all of it has passed.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::Full;
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncSeekExt, AsyncWriteExt, ReadBuf};

use super::Body;
use super::layer::Settings;
use crate::crypto_url::{Error, ErrorKind};
use crate::support::stall::StallTimer;
use crate::support::task::blocking;

const MEMORY_THRESHOLD: usize = 2 << 20;
const FILE_CHUNK: usize = 256 << 10;

impl Settings {
    pub(super) async fn hold(&self, mut body: Body) -> Result<Body, Error> {
        let mut unwritten = Vec::new();
        let mut file = None;
        let mut len = 0;
        let mut stall = StallTimer::new(self.stall_timeout);
        loop {
            if body.size_hint().lower().saturating_add(len) > self.max_size {
                return Err(Error::new(
                    ErrorKind::TooLarge,
                    format_args!("the content is over the limit of {} bytes", self.max_size),
                ));
            }
            let next = poll_fn(|cx| poll_piece(&mut body, &mut stall, len, cx));
            let Some(piece) = next.await? else {
                break;
            };
            len += piece.len() as u64;
            unwritten.extend_from_slice(&piece);
            if unwritten.len() > MEMORY_THRESHOLD {
                file = Some(self.write(file, &mut unwritten).await?);
            }
        }
        if file.is_none() {
            return Ok(Body::new(Full::<Bytes>::from(unwritten)));
        }
        let mut file = self.write(file, &mut unwritten).await?;
        file.rewind().await.map_err(unreadable)?;
        Ok(Body::new(FileBody {
            file,
            remaining: len,
            chunk: Vec::new(),
        }))
    }

    async fn write(&self, file: Option<File>, bytes: &mut Vec<u8>) -> Result<File, Error> {
        let dir = self.spool_dir.clone().unwrap_or_else(std::env::temp_dir);
        let message = format!(
            "the content could not be written to a temporary file in {}",
            dir.display()
        );
        let write = async {
            let mut file = match file {
                Some(file) => file,
                None => blocking(move || tempfile::tempfile_in(dir)).await?.into(),
            };
            file.write_all(bytes).await?;
            bytes.clear();
            file.flush().await.map(|()| file)
        };
        write
            .await
            .map_err(|cause| Error::new(ErrorKind::Io, message).caused_by(cause))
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
    let stalled = std::task::ready!(stall.poll(cx, received));
    let message = format_args!("the content {stalled}");
    Poll::Ready(Err(Error::new(ErrorKind::Timeout, message)))
}

struct FileBody {
    file: File,
    remaining: u64,
    chunk: Vec<u8>,
}

impl http_body::Body for FileBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Self {
            file,
            remaining,
            chunk,
        } = self.get_mut();
        if *remaining == 0 {
            return Poll::Ready(None);
        }
        chunk.resize((*remaining).min(FILE_CHUNK as u64) as usize, 0);
        let mut buffer = ReadBuf::new(chunk);
        std::task::ready!(Pin::new(file).poll_read(cx, &mut buffer)).map_err(unreadable)?;
        *remaining -= buffer.filled().len() as u64;
        Poll::Ready(Some(match buffer.filled() {
            [] => Err(unreadable(io::ErrorKind::UnexpectedEof.into())),
            piece => Ok(Frame::data(Bytes::copy_from_slice(piece))),
        }))
    }

    fn is_end_stream(&self) -> bool {
        self.remaining == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.remaining)
    }
}

fn unreadable(cause: io::Error) -> Error {
    Error::new(
        ErrorKind::Io,
        "the content could not be read from its temporary file",
    )
    .caused_by(cause)
}
