//! The connection that a successful search gives.

use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use crate::httpsy::Locator;
use crate::support::tls_stream::{Tls, forward_io};

/// A TLS connection to a server that has proved its key-id.
#[derive(Debug)]
pub struct HttpsyStream {
    tls: Tls,
    locator: Locator,
}

impl HttpsyStream {
    /// Where the server was found. The clients also put this in each response's extensions.
    pub fn locator(&self) -> &Locator {
        &self.locator
    }

    pub(super) fn new(tls: TlsStream<TcpStream>, locator: Locator) -> Self {
        Self {
            tls: Box::new(TokioIo::new(tls)),
            locator,
        }
    }

    /// Whether ALPN chose HTTP/2.
    pub(super) fn is_http2(&self) -> bool {
        let (_tcp, session) = self.tls.inner().get_ref();
        session.alpn_protocol() == Some(b"h2")
    }
}

impl Connection for HttpsyStream {
    fn connected(&self) -> Connected {
        Connected::new().extra(self.locator.clone())
    }
}

forward_io!(HttpsyStream);
