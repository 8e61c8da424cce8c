//! Listening on a TCP address or a Unix socket.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::net::TcpListener;

use super::SILENCE_TIMEOUT;
use crate::socket::{self, Socket};

pub(crate) enum Listener {
    Tcp(TcpListener, SocketAddr),
    #[cfg(unix)]
    Unix(super::unix::SocketFile),
}

/// Who may connect: to a Unix socket, or over TCP.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    /// Whoever the umask and the address let in.
    Public,
    OwnerOrLoopback,
    OwnerOrRemote,
}

impl Listener {
    pub(crate) async fn bind(address: &str, access: Access) -> Result<Self> {
        let bind = async {
            match socket::unix_path(address)? {
                #[cfg(unix)]
                Some(path) => Ok(Self::Unix(
                    super::unix::SocketFile::bind(path, access).await?,
                )),
                _ => Self::bind_tcp(address, access).await,
            }
        };
        bind.await
            .with_context(|| format!("cannot listen on {address}"))
    }

    async fn bind_tcp(address: &str, access: Access) -> Result<Self> {
        // Resolved once, so that what is checked is what is bound.
        let addresses: Vec<_> = tokio::net::lookup_host(address).await?.collect();
        ensure!(
            access != Access::OwnerOrLoopback
                || addresses
                    .iter()
                    .all(|found| found.ip().to_canonical().is_loopback()),
            "it is not loopback, and whoever reached it would act with this identity: listen on 127.0.0.1 or \
             unix:PATH, or give --dangerous-allow-remote-callers"
        );
        let listener = TcpListener::bind(&addresses[..]).await?;
        // Connections inherit these. A peer that stops reading would otherwise hold its response
        // for ever.
        let socket = socket2::SockRef::from(&listener);
        socket.set_tcp_nodelay(true)?;
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some(SILENCE_TIMEOUT))?;
        let address = listener.local_addr()?;
        Ok(Self::Tcp(listener, address))
    }

    /// `None` for a Unix socket.
    pub(crate) fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(_, address) => Some(*address),
            #[cfg(unix)]
            Self::Unix(_) => None,
        }
    }

    /// The next connection and, over TCP, where it comes from.
    pub(super) async fn accept(&self) -> (Socket, Option<SocketAddr>) {
        loop {
            let accepted = match self {
                Self::Tcp(listener, _) => listener
                    .accept()
                    .await
                    .map(|(stream, remote)| (Box::new(stream) as Socket, Some(remote))),
                #[cfg(unix)]
                Self::Unix(file) => file
                    .accept()
                    .await
                    .map(|stream| (Box::new(stream) as Socket, None)),
            };
            match accepted {
                Ok(accepted) => return accepted,
                Err(error) => {
                    // Most likely out of file descriptors, which a busy loop would not help.
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(_, address) => write!(f, "http://{address}"),
            #[cfg(unix)]
            Self::Unix(file) => write!(f, "unix:{}", file.path().display()),
        }
    }
}
