//! An accept loop that serves direct HTTPS and the upgrade on one port, and tells them apart by the
//! first byte of a connection.

use std::time::Duration;

use bytes::Bytes;
use http::{Extensions, Request, Response};
use hyper::body::Incoming;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_rustls::LazyConfigAcceptor;

use super::TlsUpgrade;
use crate::BoxError;
use crate::support::task::within;

/// The first byte of a TLS handshake, which no HTTP method starts with.
const HANDSHAKE_RECORD: u8 = 0x16;

/// The pause after `accept` fails. The likely cause is a lack of file descriptors, which a busy
/// loop would not cure.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

impl<S, R> TlsUpgrade<S>
where
    S: tower::Service<
            Request<Incoming>,
            Response = Response<R>,
            Error: Into<BoxError>,
            Future: Send,
        > + Clone
        + Send
        + 'static,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    /// Serves both direct HTTPS and the upgrade, so that curl and an HTTPSY client can use one
    /// `https://+KEYID@` URL.
    ///
    /// Direct HTTPS gets the identity that has the server name, or the default. With the `axum`
    /// feature, requests have `ConnectInfo<SocketAddr>`. It returns when
    /// [`shutdown`](super::TlsUpgradeLayer::shutdown) is called.
    pub async fn serve(self, listener: TcpListener) {
        let mut stopping = self.settings.stopping.subscribe();
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                _ = stopping.wait_for(|is_stopping| *is_stopping) => return,
            };
            match accepted {
                Ok((stream, _)) => {
                    tokio::spawn(self.clone().serve_connection(stream, stopping.clone()));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            }
        }
    }

    /// Serves one accepted connection, in cleartext or with direct HTTPS.
    async fn serve_connection(
        self,
        stream: TcpStream,
        mut stopping: watch::Receiver<bool>,
    ) -> Result<(), BoxError> {
        let settings = self.settings;
        let inner = TowerToHyperService::new(self.inner);
        stream.set_nodelay(true)?;
        let mut extensions = Extensions::new();
        #[cfg(feature = "axum")]
        extensions.insert(axum::extract::ConnectInfo(stream.peer_addr()?));

        // The byte is only peeked at, so that hyper or rustls still reads it.
        let mut first = [0];
        tokio::select! {
            peeked = within(settings.handshake_timeout, stream.peek(&mut first)) => peeked?,
            _ = stopping.wait_for(|is_stopping| *is_stopping) => return Ok(()),
        };
        if first != [HANDSHAKE_RECORD] {
            // Cleartext needs no handshake yet. The layer around `inner` answers the upgrade.
            let app = TlsUpgrade {
                inner,
                settings: settings.clone(),
            };
            settings
                .serve(async { Ok(stream) }, app, extensions, stopping)
                .await;
            return Ok(());
        }

        // Direct HTTPS names no key-id, so the server name in the ClientHello picks the identity.
        let permit = settings.handshakes.try_acquire()?;
        let acceptor = LazyConfigAcceptor::new(Default::default(), stream);
        let hello = within(settings.handshake_timeout, acceptor).await?;
        let choice = settings
            .identities
            .by_name(hello.client_hello().server_name());
        extensions.insert(choice.secured);

        let handshake = async move {
            let _permit = permit;
            hello.into_stream(choice.config).await
        };
        settings.serve(handshake, inner, extensions, stopping).await;
        Ok(())
    }
}
