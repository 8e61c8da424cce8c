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
use crate::crypto_url::{Error, ErrorKind, Retriever};
use crate::pki::handshake::refusal_in;
use crate::support::task::{BoxFuture, within};
use crate::support::tls_stream::{Tls, forward_io};

#[derive(Clone)]
pub(super) struct PinnedConnector {
    verifier: PinVerifier,
    tls: TlsConnector,
    retriever: Retriever,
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
        let host = url
            .host()
            .unwrap_or_default()
            .trim_matches(['[', ']'])
            .to_owned();
        let name = ServerName::try_from(host)
            .ok()
            .filter(|_| url.scheme_str() == Some("https"));
        let name = name.ok_or_else(|| {
            Error::new(
                ErrorKind::PinNotEnforced,
                "a pin can be enforced only over https",
            )
        })?;
        let port = url.port_u16().unwrap_or(443);
        // Read first, since another connection may fetch them meanwhile.
        let lacks_roots = !self.verifier.fetchable_roots().is_empty();
        let stream = match self.handshake(&name, port).await {
            Err(error) if error.kind() == ErrorKind::PinMismatch && lacks_roots => {
                self.verifier
                    .fetch_roots(&self.retriever)
                    .await
                    .map_err(|cause| error.caused_by(cause))?;
                self.handshake(&name, port).await?
            }
            result => result?,
        };
        self.verifier
            .check_revocation(
                &self.retriever,
                stream.get_ref().1.peer_certificates().unwrap_or_default(),
            )
            .await?;
        Ok(PinnedStream {
            tls: Box::new(TokioIo::new(stream)),
        })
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
            let refusal = cause
                .downcast_ref()
                .and_then(refusal_in)
                .and_then(|refusal| refusal.downcast_ref::<Error>());
            refusal.cloned().unwrap_or_else(|| {
                Error::new(
                    ErrorKind::Transport,
                    format_args!("cannot connect to {} port {port}", name.to_str()),
                )
                .caused_by(cause)
            })
        })
    }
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

pub(super) struct PinnedStream {
    tls: Tls,
}

impl Connection for PinnedStream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

forward_io!(PinnedStream);
