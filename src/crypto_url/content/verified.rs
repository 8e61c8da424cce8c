//! Reads a reader, an async reader or a stream through a [`Gate`].

use std::io::{self, Read};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_core::Stream;
use tokio::io::{AsyncRead, ReadBuf};

use super::Gate;
use crate::BoxError;
use crate::crypto_url::Error;

/// How much is asked of a reader at a time.
const CHUNK: usize = 64 << 10;

pin_project_lite::pin_project! {
    /// A reader or a stream whose last bytes come only once the hash has passed. If it fails, an
    /// error comes in their place.
    ///
    /// A reader's `io::Error` holds the [`Error`]. [`ContentVerifier`](super::ContentVerifier)
    /// makes this type.
    #[derive(Debug)]
    pub struct Verified<T> {
        #[pin]
        source: T,
        gate: Gate,
        // A reader reads into this. A stream uses neither this nor `ready`.
        scratch: Vec<u8>,
        // What the gate has released, and the caller has not read yet.
        ready: Bytes,
    }
}

impl<T> Verified<T> {
    pub(super) fn new(source: T, gate: Gate) -> Self {
        Self {
            source,
            gate,
            scratch: Vec::new(),
            ready: Bytes::new(),
        }
    }
}

/// Makes sure that `ready` has bytes, unless the content has ended, by calling `read` through the
/// gate.
fn poll_fill(
    gate: &mut Gate,
    scratch: &mut Vec<u8>,
    ready: &mut Bytes,
    mut read: impl FnMut(&mut [u8]) -> Poll<io::Result<usize>>,
) -> Poll<io::Result<()>> {
    if !ready.is_empty() {
        return Poll::Ready(Ok(()));
    }
    scratch.resize(CHUNK, 0);

    // The gate would take a reader's error for a truncation, and fail for good. Some errors only
    // ask for a retry, so the gate is told to wait and the error goes to the caller as it is.
    let mut read_error = None;
    let next = gate.poll_next(|| match ready!(read(scratch)) {
        Ok(0) => Poll::Ready(None),
        Ok(len) => Poll::Ready(Some(Ok(Bytes::copy_from_slice(&scratch[..len])))),
        Err(error) => {
            read_error = Some(error);
            Poll::Pending
        }
    });
    if let Some(error) = read_error {
        return Poll::Ready(Err(error));
    }

    *ready = ready!(next).transpose()?.unwrap_or_default();
    Poll::Ready(Ok(()))
}

impl<T: Read> Read for Verified<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self {
            source,
            gate,
            scratch,
            ready,
        } = self;
        // A blocking reader is never pending, so only an error needs handling.
        let read = |scratch: &mut [u8]| Poll::Ready(source.read(scratch));
        let _ = poll_fill(gate, scratch, ready, read)?;
        ready.reader().read(buffer)
    }
}

impl<T: AsyncRead> AsyncRead for Verified<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut this = self.project();
        ready!(poll_fill(this.gate, this.scratch, this.ready, |scratch| {
            let mut scratch = ReadBuf::new(scratch);
            this.source
                .as_mut()
                .poll_read(cx, &mut scratch)
                .map_ok(|()| scratch.filled().len())
        }))?;

        let len = this.ready.len().min(buffer.remaining());
        buffer.put_slice(&this.ready.split_to(len));
        Poll::Ready(Ok(()))
    }
}

impl<T: Stream<Item = Result<D, E>>, D: Into<Bytes>, E: Into<BoxError>> Stream for Verified<T> {
    type Item = Result<Bytes, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let mut this = self.project();
        this.gate.poll_next(|| {
            this.source
                .as_mut()
                .poll_next(cx)
                .map_ok(Into::into)
                .map_err(Into::into)
        })
    }
}
