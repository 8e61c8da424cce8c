//! Reads a held body, deciphering on the way out so that received plaintext never touches the disk.

use std::io::{self, Read, Seek, SeekFrom};
use std::pin::Pin;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::task::{JoinHandle, spawn_blocking};

use super::Spool;
use super::spool::{FILE_CHUNK, Stored};
use crate::httpsec::body::Body;
use crate::httpsec::protocol::standard::Decipher;
use crate::httpsec::{Error, ErrorKind};

impl Spool {
    pub(crate) fn into_body(self) -> Body {
        self.replay(None)
    }

    pub(super) fn replay(self, decipher: Option<Decipher>) -> Body {
        match (self, decipher) {
            (Self::Small(bytes), None) => bytes.into(),
            (Self::Small(bytes), Some(mut decipher)) => decipher.next(&bytes).into(),
            (Self::Large(stored), decipher) => Body::streaming(Replay {
                stored,
                decipher,
                offset: 0,
                index: 0,
                reading: None,
            }),
        }
    }
}

struct Replay {
    stored: Arc<Stored>,
    decipher: Option<Decipher>,
    offset: u64,
    index: usize,
    reading: Option<JoinHandle<io::Result<Bytes>>>,
}

impl Replay {
    fn remaining(&self) -> u64 {
        self.decipher
            .as_ref()
            .map_or(self.stored.len - self.offset, Decipher::remaining)
    }

    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        if let Some(piece) = self.stored.pieces.get(self.index) {
            self.index += 1;
            return Poll::Ready(Ok(piece.clone()));
        }
        let reading = self.reading.get_or_insert_with(|| {
            let (stored, offset) = (self.stored.clone(), self.offset);
            // Allocated here: each blocking thread would otherwise grow an arena of its own.
            let mut chunk = vec![0; (stored.len - offset).min(FILE_CHUNK as u64) as usize];
            spawn_blocking(move || {
                let file = stored.file.as_ref().ok_or(io::ErrorKind::UnexpectedEof)?;
                let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
                file.seek(SeekFrom::Start(offset))?;
                file.read_exact(&mut chunk).map(|()| chunk.into())
            })
        });
        let chunk = ready!(Pin::new(reading).poll(cx));
        self.reading = None;
        Poll::Ready(chunk?)
    }
}

impl http_body::Body for Replay {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        while self.remaining() > 0 {
            let mut piece = ready!(self.poll_piece(cx)).map_err(|error| {
                Error::new(
                    ErrorKind::Storage,
                    "the body could not be read from its temporary file",
                )
                .caused_by(error)
            })?;
            self.offset += piece.len() as u64;
            if let Some(decipher) = &mut self.decipher {
                piece = decipher.next(&piece);
            }
            if !piece.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(piece))));
            }
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.remaining() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.remaining())
    }
}
