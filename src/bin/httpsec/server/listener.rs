//! Listening on a TCP address or a Unix socket.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::net::TcpListener;

use super::connection::SILENCE_TIMEOUT;
#[cfg(unix)]
use super::unix::SocketFile;
use crate::socket::{self, Socket};

/// The pause after a failed `accept`. The likely cause is a lack of file descriptors, which a busy
/// loop would not help.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

pub(crate) enum Listener {
    Tcp {
        listener: TcpListener,
        /// The address that was bound, with the real port if port 0 was asked for.
        address: SocketAddr,
    },
    #[cfg(unix)]
    Unix(SocketFile),
}

/// Who may connect to a listener.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    /// A Unix socket gets its mode from the umask, and any TCP address may be bound.
    Public,
    /// A Unix socket is for its owner alone, and a TCP address must be loopback.
    OwnerOrLoopback,
    /// A Unix socket is for its owner alone, and any TCP address may be bound.
    OwnerOrRemote,
}

impl Listener {
    /// Binds `HOST:PORT` or `unix:PATH`.
    pub(crate) async fn bind(address: &str, access: Access) -> Result<Self> {
        let bind = async {
            match socket::unix_path(address)? {
                #[cfg(unix)]
                Some(path) => SocketFile::bind(path, access).await.map(Self::Unix),
                _ => Self::bind_tcp(address, access).await,
            }
        };
        bind.await
            .with_context(|| format!("cannot listen on {address}"))
    }

    async fn bind_tcp(address: &str, access: Access) -> Result<Self> {
        // The name is resolved once, so that the addresses that are checked are the ones bound.
        let addresses: Vec<_> = tokio::net::lookup_host(address).await?.collect();
        if access == Access::OwnerOrLoopback {
            let is_loopback = |found: &SocketAddr| found.ip().to_canonical().is_loopback();
            ensure!(
                addresses.iter().all(is_loopback),
                "it is not loopback, and whoever reached it would act with this identity: listen \
                 on 127.0.0.1 or unix:PATH, or give --dangerous-allow-remote-callers"
            );
        }
        let listener = TcpListener::bind(&addresses[..]).await?;

        // Accepted connections inherit these options. Without the timeout, a peer that stopped
        // reading would hold its response for ever.
        let socket = socket2::SockRef::from(&listener);
        socket.set_tcp_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some(SILENCE_TIMEOUT))?;

        let address = listener.local_addr()?;
        Ok(Self::Tcp { listener, address })
    }

    /// The TCP address that was bound, or `None` for a Unix socket.
    pub(crate) fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp { address, .. } => Some(*address),
            #[cfg(unix)]
            Self::Unix(_) => None,
        }
    }

    /// The next connection and, over TCP, its remote address. Failures are logged and retried.
    pub(super) async fn accept(&self) -> (Socket, Option<SocketAddr>) {
        loop {
            match self.try_accept().await {
                Ok(accepted) => return accepted,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                }
            }
        }
    }

    async fn try_accept(&self) -> std::io::Result<(Socket, Option<SocketAddr>)> {
        match self {
            Self::Tcp { listener, .. } => {
                let (stream, remote) = listener.accept().await?;
                Ok((Box::new(stream), Some(remote)))
            }
            #[cfg(unix)]
            Self::Unix(file) => Ok((Box::new(file.accept().await?), None)),
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { address, .. } => write!(f, "http://{address}"),
            #[cfg(unix)]
            Self::Unix(file) => write!(f, "unix:{}", file.path().display()),
        }
    }
}
