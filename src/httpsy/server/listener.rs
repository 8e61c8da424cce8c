//! Direct HTTPS and the upgrade, on one port.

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
                    drop(tokio::spawn(self.clone().accept(stream, stopping.clone())))
                }
                Err(error) => {
                    // Most likely out of file descriptors, which a busy loop would not help.
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    async fn accept(
        self,
        stream: TcpStream,
        mut stopping: watch::Receiver<bool>,
    ) -> Result<(), BoxError> {
        let (settings, inner) = (self.settings, TowerToHyperService::new(self.inner));
        stream.set_nodelay(true)?;
        let mut extensions = Extensions::new();
        #[cfg(feature = "axum")]
        extensions.insert(axum::extract::ConnectInfo(stream.peer_addr()?));
        let mut first = [0];
        tokio::select! {
            peeked = within(settings.handshake_timeout, stream.peek(&mut first)) => peeked?,
            _ = stopping.wait_for(|is_stopping| *is_stopping) => return Ok(()),
        };
        if first != [HANDSHAKE_RECORD] {
            let app = TlsUpgrade {
                inner,
                settings: settings.clone(),
            };
            settings
                .serve(async { Ok(stream) }, app, extensions, stopping)
                .await;
            return Ok(());
        }

        let permit = settings.handshakes.try_acquire()?;
        let hello = within(
            settings.handshake_timeout,
            LazyConfigAcceptor::new(Default::default(), stream),
        )
        .await?;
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
