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

/// How long connecting may take, and then how long the TLS handshake may.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Connects to one upstream: over TCP, over TLS, or to a Unix socket.
pub(super) struct Dialer {
    /// Gives the host and the port for TCP.
    url: Uri,
    /// A Unix socket to connect to in place of `url`.
    socket: Option<PathBuf>,
    /// `None` unless the upstream is `https`.
    tls: Option<Tls>,
}

struct Tls {
    connector: TlsConnector,
    /// The name that the upstream's certificate must have.
    name: ServerName<'static>,
}

/// No connection could be made, so nothing was sent.
#[derive(Debug)]
pub(crate) struct Unreachable(BoxError);

impl Dialer {
    pub(super) fn new(args: &UpstreamArgs) -> Result<Self> {
        let upstream = &args.upstream;
        let mut tls = None;
        if upstream.scheme == Scheme::HTTPS {
            tls = Some(Tls::new(args)?);
        } else if let Some(cacert) = &args.cacert {
            // A `--cacert` that cannot be read is an error even where nothing needs it.
            crate::client::tls_config(Some(cacert))?;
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
        // The connector would refuse an `https` URL, for which TLS is added below.
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let stream = tcp.oneshot(self.url.clone()).await?.into_inner();

        let Some(tls) = &self.tls else {
            return Ok(Box::new(stream));
        };
        let handshake = tls.connector.connect(tls.name.clone(), stream);
        let stream = tokio::time::timeout(CONNECT_TIMEOUT, handshake).await??;
        Ok(Box::new(stream))
    }
}

impl Tls {
    fn new(args: &UpstreamArgs) -> Result<Self> {
        let mut config = crate::client::tls_config(args.cacert.as_deref())?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];

        let host = args.upstream.authority.host().trim_matches(['[', ']']);
        Ok(Self {
            connector: TlsConnector::from(Arc::new(config)),
            name: ServerName::try_from(host)?.to_owned(),
        })
    }
}

/// Connects to a Unix socket, and tries again while its backlog is full. TCP would wait for room,
/// but a Unix socket fails at once.
#[cfg(unix)]
async fn connect_unix(path: &std::path::Path) -> std::io::Result<tokio::net::UnixStream> {
    use std::io::ErrorKind::WouldBlock;
    use std::time::Instant;

    const RETRY_DELAY: Duration = Duration::from_millis(10);

    let deadline = Instant::now() + CONNECT_TIMEOUT;
    loop {
        match tokio::net::UnixStream::connect(path).await {
            Err(error) if error.kind() == WouldBlock && Instant::now() < deadline => {
                tokio::time::sleep(RETRY_DELAY).await;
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
