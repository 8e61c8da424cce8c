//! Opens connections under one set of pins.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::PinVerifier;
use crate::BoxError;
use crate::crypto_url::{Error, ErrorKind, Retriever};
use crate::pki::handshake::refusal_in;
use crate::support::task::{BoxFuture, within};
use crate::support::tls_stream::{Tls, forward_io};

const HTTPS_PORT: u16 = 443;

/// A connector for hyper's client that gives out a connection only once its server has passed the
/// pins and the check for revocation.
#[derive(Clone)]
pub(super) struct PinnedConnector {
    /// A clone of the verifier inside `tls`. The roots that it fetches count for both.
    verifier: PinVerifier,
    tls: TlsConnector,
    /// Fetches roots and CRLs.
    retriever: Retriever,
    /// The limit for each attempt to connect and shake hands. Fetches have their own.
    timeout: Duration,
}

impl PinnedConnector {
    pub(super) fn new(verifier: PinVerifier, retriever: Retriever, timeout: Duration) -> Self {
        Self {
            tls: Arc::new(verifier.client_config()).into(),
            verifier,
            retriever,
            timeout,
        }
    }

    async fn connect(self, url: Uri) -> Result<PinnedStream, Error> {
        let name = https_server_name(&url).ok_or_else(|| {
            Error::new(
                ErrorKind::PinNotEnforced,
                "a pin can be enforced only over https",
            )
        })?;
        let port = url.port_u16().unwrap_or(HTTPS_PORT);
        let stream = self.handshake_fetching_roots(&name, port).await?;

        let (_, session) = stream.get_ref();
        let presented = session.peer_certificates().unwrap_or_default();
        self.verifier
            .check_revocation(&self.retriever, presented)
            .await?;

        Ok(PinnedStream {
            tls: Box::new(TokioIo::new(stream)),
        })
    }

    /// A server may leave its root out of its chain, and a verifier cannot wait for a fetch. So
    /// after a mismatch this fetches the missing roots, and tries once more.
    async fn handshake_fetching_roots(
        &self,
        name: &ServerName<'static>,
        port: u16,
    ) -> Result<TlsStream<TcpStream>, Error> {
        // This is read before the handshake. If another connection fetches the roots while that
        // runs, it may still fail for the lack of them, and deserves its second try.
        let lacked_roots = !self.verifier.fetchable_roots().is_empty();

        match self.handshake(name, port).await {
            Err(mismatch) if mismatch.kind() == ErrorKind::PinMismatch && lacked_roots => {
                if let Err(cause) = self.verifier.fetch_roots(&self.retriever).await {
                    return Err(mismatch.caused_by(cause));
                }
                self.handshake(name, port).await
            }
            result => result,
        }
    }

    async fn handshake(
        &self,
        name: &ServerName<'static>,
        port: u16,
    ) -> Result<TlsStream<TcpStream>, Error> {
        let handshake = async {
            let tcp = TcpStream::connect((&*name.to_str(), port)).await?;
            tcp.set_nodelay(true)?;
            self.tls.connect(name.clone(), tcp).await
        };
        within(self.timeout, handshake).await.map_err(|cause| {
            if let Some(refusal) = verifier_error_in(&cause) {
                return refusal.clone();
            }
            let message = format!("cannot connect to {} port {port}", name.to_str());
            Error::new(ErrorKind::Transport, message).caused_by(cause)
        })
    }
}

/// The host of an https URL, as rustls takes it.
fn https_server_name(url: &Uri) -> Option<ServerName<'static>> {
    if url.scheme_str() != Some("https") {
        return None;
    }
    // A URL has an IPv6 address in brackets, and rustls wants it bare.
    let host = url.host()?.trim_matches(['[', ']']);
    ServerName::try_from(host.to_owned()).ok()
}

/// The verifier's own error, if that is why a handshake failed. It comes back wrapped in an error
/// of rustls, inside an `io::Error`.
fn verifier_error_in(cause: &BoxError) -> Option<&Error> {
    refusal_in(cause.downcast_ref()?)?.downcast_ref()
}

impl tower::Service<Uri> for PinnedConnector {
    type Response = PinnedStream;
    type Error = Error;
    type Future = BoxFuture<'static, Result<PinnedStream, Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        Box::pin(self.clone().connect(url))
    }
}

/// A TLS connection whose server has passed the pins.
pub(super) struct PinnedStream {
    tls: Tls,
}

impl Connection for PinnedStream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

forward_io!(PinnedStream);
