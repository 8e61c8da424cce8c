//! What listening and forwarding have in common: a connection of any kind, and `unix:PATH`.

use std::path::Path;

use anyhow::{Result, ensure};
use tokio::io::{AsyncRead, AsyncWrite};

/// A connection over TCP, TLS or a Unix socket.
pub(crate) type Socket = Box<dyn Stream>;

/// Reading and writing as one trait, since a trait object cannot name both.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// The path of `unix:PATH`, or `None` for another kind of address.
pub(crate) fn unix_path(address: &str) -> Result<Option<&Path>> {
    let Some(path) = address.strip_prefix("unix:") else {
        return Ok(None);
    };
    ensure!(cfg!(unix), "this system has no Unix sockets");
    ensure!(!path.is_empty(), "expected a path after unix:");
    Ok(Some(Path::new(path)))
}
