//! A client's TLS connection, as hyper wants it.

/// A TLS connection over TCP. It is boxed because rustls's state is large.
pub(crate) type Tls =
    Box<hyper_util::rt::TokioIo<tokio_rustls::client::TlsStream<tokio::net::TcpStream>>>;

/// Implements hyper's I/O traits for a struct, by forwarding each call to its field `tls`.
macro_rules! forward_io {
    ($name:ident) => {
        const _: () = {
            use std::io::{self, IoSlice};
            use std::pin::Pin;
            use std::task::{Context, Poll};

            use hyper::rt::{Read, ReadBufCursor, Write};

            impl Read for $name {
                fn poll_read(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    buffer: ReadBufCursor<'_>,
                ) -> Poll<io::Result<()>> {
                    Pin::new(&mut self.tls).poll_read(cx, buffer)
                }
            }

            impl Write for $name {
                fn poll_write(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    bytes: &[u8],
                ) -> Poll<io::Result<usize>> {
                    Pin::new(&mut self.tls).poll_write(cx, bytes)
                }

                fn poll_write_vectored(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                    slices: &[IoSlice<'_>],
                ) -> Poll<io::Result<usize>> {
                    Pin::new(&mut *self.tls).poll_write_vectored(cx, slices)
                }

                fn is_write_vectored(&self) -> bool {
                    self.tls.is_write_vectored()
                }

                fn poll_flush(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                ) -> Poll<io::Result<()>> {
                    Pin::new(&mut self.tls).poll_flush(cx)
                }

                fn poll_shutdown(
                    mut self: Pin<&mut Self>,
                    cx: &mut Context<'_>,
                ) -> Poll<io::Result<()>> {
                    Pin::new(&mut self.tls).poll_shutdown(cx)
                }
            }
        };
    };
}
pub(crate) use forward_io;
