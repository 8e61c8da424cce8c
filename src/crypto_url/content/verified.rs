use std::io::{self, Read};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_core::Stream;
use tokio::io::{AsyncRead, ReadBuf};

use super::Gate;
use crate::BoxError;
use crate::crypto_url::Error;

const CHUNK: usize = 64 << 10;

pin_project_lite::pin_project! {
    /// A reader or a stream whose last bytes come only once the hash has passed. In their place
    /// comes an error.
    ///
    /// A reader's `io::Error` holds the [`Error`]. Made by
    /// [`ContentVerifier`](super::ContentVerifier).
    #[derive(Debug)]
    pub struct Verified<T> {
        #[pin]
        source: T,
        gate: Gate,
        scratch: Vec<u8>,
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

/// Fills `ready`, unless the content has ended. A reader's own errors pass as they are, since some
/// ask for a retry.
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
    let mut failure = None;
    let next = gate.poll_next(|| match ready!(read(scratch)) {
        Ok(len) => Poll::Ready((len > 0).then(|| Ok(Bytes::copy_from_slice(&scratch[..len])))),
        Err(error) => {
            failure = Some(error);
            Poll::Pending
        }
    });
    failure.map_or(Ok(()), Err)?;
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
        // Never pending, since the reader is not.
        let _ = poll_fill(gate, scratch, ready, |scratch| {
            Poll::Ready(source.read(scratch))
        })?;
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
        buffer.put_slice(
            &this
                .ready
                .split_to(this.ready.len().min(buffer.remaining())),
        );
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
