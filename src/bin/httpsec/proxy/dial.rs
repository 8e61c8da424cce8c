//! Opens connections to the upstream.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use http::Uri;
use http::uri::{PathAndQuery, Scheme};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;
use tower::ServiceExt;
use tower_httpsec::BoxError;

use super::UpstreamArgs;
use crate::socket::Socket;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Dialer {
    url: Uri,
    socket: Option<PathBuf>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

/// No connection could be made, so nothing was sent.
#[derive(Debug)]
pub(crate) struct Unreachable(BoxError);

impl Dialer {
    pub(super) fn new(
        UpstreamArgs {
            upstream, cacert, ..
        }: &UpstreamArgs,
    ) -> Result<Self> {
        let mut tls = None;
        // A `--cacert` that cannot be read is an error even where nothing needs it.
        if upstream.scheme == Scheme::HTTPS || cacert.is_some() {
            let mut config = crate::client::tls_config(cacert.as_deref())?;
            config.alpn_protocols = vec![b"http/1.1".to_vec()];
            if upstream.scheme == Scheme::HTTPS {
                let name =
                    ServerName::try_from(upstream.authority.host().trim_matches(['[', ']']))?;
                tls = Some((TlsConnector::from(Arc::new(config)), name.to_owned()));
            }
        }
        Ok(Self {
            url: upstream.url(PathAndQuery::from_static("/")),
            socket: upstream.socket.clone(),
            tls,
        })
    }

    pub(super) async fn dial(&self) -> Result<TokioIo<Socket>, Unreachable> {
        self.open().await.map(TokioIo::new).map_err(Unreachable)
    }

    async fn open(&self) -> Result<Socket, BoxError> {
        #[cfg(unix)]
        if let Some(path) = &self.socket {
            return Ok(Box::new(connect_unix(path).await?));
        }
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let stream = tcp.oneshot(self.url.clone()).await?.into_inner();
        let Some((tls, name)) = &self.tls else {
            return Ok(Box::new(stream));
        };
        Ok(Box::new(
            tokio::time::timeout(CONNECT_TIMEOUT, tls.connect(name.clone(), stream)).await??,
        ))
    }
}

/// Where TCP would wait for room in the backlog, a Unix socket fails at once.
#[cfg(unix)]
async fn connect_unix(path: &std::path::Path) -> std::io::Result<tokio::net::UnixStream> {
    let deadline = std::time::Instant::now() + CONNECT_TIMEOUT;
    loop {
        match tokio::net::UnixStream::connect(path).await {
            Err(error)
                if error.kind() == std::io::ErrorKind::WouldBlock
                    && std::time::Instant::now() < deadline =>
            {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            result => return result,
        }
    }
}

impl fmt::Display for Unreachable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cannot connect to the upstream")
    }
}

impl std::error::Error for Unreachable {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.0)
    }
}
