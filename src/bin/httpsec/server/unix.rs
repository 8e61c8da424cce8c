//! A Unix socket, and the care of its file.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use tokio::net::{UnixListener, UnixSocket, UnixStream};

use super::Access;

/// How many connections may wait to be accepted.
const BACKLOG: u32 = 1024;

/// A listening Unix socket, whose file is removed when this is dropped.
pub(crate) struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
    /// The file as it was created, to tell it from a later one at the same path.
    created: Metadata,
}

impl SocketFile {
    pub(super) async fn bind(path: &Path, access: Access) -> Result<Self> {
        remove_if_abandoned(path).await?;
        let socket = UnixSocket::new_stream()?;
        socket.bind(path)?;

        // Nobody can connect before `listen`, so it is safe to narrow the mode only after `bind`.
        if access != Access::Public {
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
        }
        Ok(Self {
            listener: socket.listen(BACKLOG)?,
            path: path.to_owned(),
            created: path.symlink_metadata()?,
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) async fn accept(&self) -> io::Result<UnixStream> {
        let (stream, _) = self.listener.accept().await?;
        Ok(stream)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Another process may have put its own socket at the path.
        let is_ours =
            |now: Metadata| now.dev() == self.created.dev() && now.ino() == self.created.ino();
        if self.path.symlink_metadata().is_ok_and(is_ours) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Removes a socket that nobody listens on, such as a killed process leaves behind. Anything else
/// at `path` is an error.
async fn remove_if_abandoned(path: &Path) -> Result<()> {
    let Ok(found) = path.symlink_metadata() else {
        return Ok(());
    };
    ensure!(
        found.file_type().is_socket(),
        "the path exists, and is not a socket"
    );
    match UnixStream::connect(path).await {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            Ok(fs::remove_file(path)?)
        }
        Err(error) => Err(error.into()),
        Ok(_) => anyhow::bail!("another process is listening there"),
    }
}
