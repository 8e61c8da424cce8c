//! Makes an `OnUpgrade` that yields a connection of our own.
//!
//! hyper has no public constructor for `OnUpgrade`, so this has hyper's own server make one:
//!
//! 1. The server runs on a [`Handover`], and reads a made-up request for an upgrade from it.
//! 2. The service takes that request's `OnUpgrade`, which is what the caller gets.
//! 3. Once the real connection is there, the service sends it to the `Handover` and answers 101.
//! 4. The `Handover` throws that answer away, and from then on is the real connection. hyper
//!    passes it to whoever awaits the `OnUpgrade`.

use std::io;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;

use crate::BoxError;
use crate::support::task::lock;

const MADE_UP_REQUEST: &[u8] =
    b"GET / HTTP/1.1\r\nconnection: upgrade\r\nupgrade: handover\r\n\r\n";

/// An upgrade that yields the result of `connection`, or fails if that future fails.
pub(super) async fn on_upgrade<C>(
    connection: impl Future<Output = Result<C, BoxError>> + Send + 'static,
) -> OnUpgrade
where
    C: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let (upgrade_sender, upgrade_receiver) = oneshot::channel();
    let (connection_sender, connection_receiver) = oneshot::channel();
    let answer_once = move |request: Request<Incoming>| async move {
        let _ = upgrade_sender.send(hyper::upgrade::on(request));
        let _ = connection_sender.send(connection.await?);

        let mut response = Response::new(Empty::<Bytes>::new());
        *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        Ok::<_, BoxError>(response)
    };

    // A hyper service must be callable many times, although this one is called only once.
    let answer_once = Mutex::new(Some(answer_once));
    let service = service_fn(move |request| {
        let answer = lock(&answer_once).take().map(|answer| answer(request));
        async move { answer.ok_or("no request follows an upgrade")?.await }
    });

    let io = TokioIo::new(Handover::Pretending {
        unread: MADE_UP_REQUEST,
        connection_receiver,
    });
    let server = Builder::new()
        .header_read_timeout(None)
        .serve_connection(io, service)
        .with_upgrades();
    tokio::spawn(server);

    upgrade_receiver.await.unwrap_or_else(|_| super::refused())
}

/// The connection that hyper's server runs on.
enum Handover<C> {
    /// It gives the made-up request, and then waits for hyper to write the answer.
    Pretending {
        /// The rest of the made-up request.
        unread: &'static [u8],
        /// The real connection is here before hyper writes the answer.
        connection_receiver: oneshot::Receiver<C>,
    },
    /// Everything goes to and from the real connection.
    Real(C),
}

impl<C: AsyncRead + Unpin> AsyncRead for Handover<C> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Real(connection) => Pin::new(connection).poll_read(cx, buffer),
            // hyper reads on only to see whether the sender has hung up. No waker is needed, since
            // the service wakes the task when the real connection comes.
            Self::Pretending { unread: [], .. } => Poll::Pending,
            Self::Pretending { unread, .. } => Pin::new(unread).poll_read(cx, buffer),
        }
    }
}

impl<C: AsyncWrite + Unpin> AsyncWrite for Handover<C> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        match this {
            Self::Real(connection) => Pin::new(connection).poll_write(cx, bytes),
            Self::Pretending {
                connection_receiver,
                ..
            } => {
                // hyper writes a head in one piece, and the blank line ends it.
                if bytes.ends_with(b"\r\n\r\n") {
                    let connection = connection_receiver.try_recv().map_err(io::Error::other)?;
                    *this = Self::Real(connection);
                }
                Poll::Ready(Ok(bytes.len()))
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Real(connection) => Pin::new(connection).poll_flush(cx),
            Self::Pretending { .. } => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Real(connection) => Pin::new(connection).poll_shutdown(cx),
            Self::Pretending { .. } => Poll::Ready(Ok(())),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

    use super::*;

    #[tokio::test]
    async fn the_upgrade_carries_the_bytes_of_the_connection_and_no_others() {
        let (mut far, near) = tokio::io::duplex(64);
        far.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        far.shutdown().await.unwrap();
        let mut upgraded = TokioIo::new(on_upgrade(async { Ok(near) }).await.await.unwrap());
        let mut received = String::new();
        upgraded.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "GET / HTTP/1.1\r\n\r\n");

        upgraded.write_all(b"reply").await.unwrap();
        drop(upgraded);
        received.clear();
        far.read_to_string(&mut received).await.unwrap();
        assert_eq!(received, "reply");
    }

    #[tokio::test]
    async fn the_upgrade_fails_if_the_connection_does() {
        let upgrade = on_upgrade::<DuplexStream>(async { Err("no connection".into()) }).await;
        let error = upgrade.await.unwrap_err();
        assert!(error.is_canceled(), "{error:?}");
    }
}
