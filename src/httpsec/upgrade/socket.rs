//! Cuts an upgraded connection once the other end is no longer trusted.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::httpsec::Error;
use crate::httpsec::trust::{Approval, ApprovalPoller};

/// A connection that passes bytes only while its peer's approval lasts.
///
/// The approval is confirmed after each read and before each write. A direction that is waiting for
/// the peer is woken if the approval is withdrawn. After a cut, each call fails with
/// `ConnectionReset`.
pub(super) struct GuardedSocket<C> {
    /// The connection, or the reason why it was cut. A cut drops the connection, so that it closes
    /// even if the application keeps this socket.
    connection: Result<C, Error>,
    /// Bytes that were read, and wait for the approval to be confirmed. An empty value stands for
    /// the end of the stream, which must be confirmed too.
    held: Option<Bytes>,
    /// Each direction has its own poller, since each may be polled by its own task.
    reading: ApprovalPoller,
    writing: ApprovalPoller,
}

impl<C: Unpin> GuardedSocket<C> {
    pub(super) fn new(connection: C, approval: Approval) -> Self {
        let reading = ApprovalPoller::new(approval.clone());
        let writing = ApprovalPoller::new(approval);
        Self {
            connection: Ok(connection),
            held: None,
            reading,
            writing,
        }
    }

    /// The connection, unless it has been cut.
    fn connection(&mut self) -> io::Result<Pin<&mut C>> {
        match &mut self.connection {
            Ok(connection) => Ok(Pin::new(connection)),
            Err(reason) => Err(reset(reason.clone())),
        }
    }

    /// Drops the connection and any held bytes, and returns the error for the current call.
    fn cut(&mut self, reason: Error) -> io::Error {
        self.connection = Err(reason.clone());
        self.held = None;
        reset(reason)
    }

    /// Gives out the bytes that an earlier read held back, once the approval is confirmed.
    fn poll_read_held(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Err(reason) = ready!(self.reading.poll_confirm(cx)) {
            return Poll::Ready(Err(self.cut(reason)));
        }

        let mut held = self.held.take().unwrap_or_default();
        let len = held.len().min(buffer.remaining());
        buffer.put_slice(&held[..len]);
        held.advance(len);
        if !held.is_empty() {
            self.held = Some(held);
        }
        Poll::Ready(Ok(()))
    }

    /// Runs a write, a flush or a shutdown. While that waits for the peer to read, a withdrawal of
    /// the approval still cuts the connection.
    fn poll_writing<T>(
        &mut self,
        cx: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut C>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let Poll::Ready(result) = step(self.connection()?, cx) {
            return Poll::Ready(result);
        }
        let reason = ready!(self.writing.poll_withdrawal(cx));
        Poll::Ready(Err(self.cut(reason)))
    }
}

impl<C: AsyncRead + Unpin> AsyncRead for GuardedSocket<C> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.held.is_some() {
            return this.poll_read_held(cx, buffer);
        }

        let start = buffer.filled().len();
        if this.connection()?.poll_read(cx, buffer)?.is_pending() {
            let reason = ready!(this.reading.poll_withdrawal(cx));
            return Poll::Ready(Err(this.cut(reason)));
        }

        // The approval is confirmed with the bytes in hand, so nothing that the peer sends after a
        // withdrawal can pass. If they may not pass yet, they are taken back out of `buffer`.
        match this.reading.poll_confirm(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(Ok(())),
            Poll::Ready(Err(reason)) => {
                buffer.set_filled(start);
                Poll::Ready(Err(this.cut(reason)))
            }
            Poll::Pending => {
                this.held = Some(Bytes::copy_from_slice(&buffer.filled()[start..]));
                buffer.set_filled(start);
                Poll::Pending
            }
        }
    }
}

impl<C: AsyncWrite + Unpin> AsyncWrite for GuardedSocket<C> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if let Err(reason) = ready!(this.writing.poll_confirm_afresh(cx)) {
            return Poll::Ready(Err(this.cut(reason)));
        }
        this.poll_writing(cx, |connection, cx| connection.poll_write(cx, bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll_writing(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll_writing(cx, AsyncWrite::poll_shutdown)
    }
}

fn reset(reason: Error) -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionReset, reason)
}
