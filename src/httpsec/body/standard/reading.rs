//! Reads a held body. A ciphered one is deciphered only on the way out, so that its plaintext never
//! touches the disk of its receiver.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::spool::{LargeSpool, Spool};
use crate::httpsec::protocol::standard::Decipher;
use crate::httpsec::{Body, Error, ErrorKind};
use crate::support::spool::SpoolReader;

impl Spool {
    /// A body with the bytes as they are held.
    pub(crate) fn into_body(self) -> Body {
        self.into_plaintext(None)
    }

    /// A body with the held bytes, which go through `decipher` if there is one.
    pub(super) fn into_plaintext(self, decipher: Option<Decipher>) -> Body {
        match (self, decipher) {
            (Self::Small(bytes), None) => bytes.into(),
            (Self::Small(bytes), Some(mut decipher)) => decipher.next(&bytes).into(),
            (Self::Large(spool), decipher) => Body::streaming(Plaintext {
                reader: SpoolReader::new(spool.spooled.clone()),
                decipher,
                _spool: spool,
            }),
        }
    }
}

/// The plaintext of a large spool.
struct Plaintext {
    reader: SpoolReader,
    decipher: Option<Decipher>,
    /// Keeps the bytes counted against the layer's budgets while they can still be read.
    _spool: LargeSpool,
}

impl http_body::Body for Plaintext {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        while !self.is_end_stream() {
            let Some(frame) = ready!(Pin::new(&mut self.reader).poll_frame(cx)) else {
                let cause = io::ErrorKind::UnexpectedEof.into();
                return Poll::Ready(Some(Err(unreadable(cause))));
            };
            let mut piece = frame.map_err(unreadable)?.into_data().unwrap_or_default();
            if let Some(decipher) = &mut self.decipher {
                piece = decipher.next(&piece);
            }
            // A piece deciphers to nothing if it does not complete a block.
            if !piece.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(piece))));
            }
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.decipher {
            Some(decipher) => SizeHint::with_exact(decipher.remaining()),
            None => self.reader.size_hint(),
        }
    }
}

fn unreadable(cause: io::Error) -> Error {
    let message = "the body could not be read from its temporary file";
    Error::new(ErrorKind::Storage, message).caused_by(cause)
}
