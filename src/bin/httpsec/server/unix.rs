//! A Unix socket, and the care of its file.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use tokio::net::{UnixListener, UnixSocket, UnixStream};

use super::Access;

/// The file is removed when this is dropped.
pub(crate) struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
    created: Metadata,
}

impl SocketFile {
    pub(super) async fn bind(path: &Path, access: Access) -> Result<Self> {
        remove_if_abandoned(path).await?;
        let socket = UnixSocket::new_stream()?;
        socket.bind(path)?;
        // Nobody can connect before `listen`, so the umask's mode is never of use.
        if access != Access::Public {
            fs::set_permissions(path, Permissions::from_mode(0o600))?;
        }
        Ok(Self {
            listener: socket.listen(1024)?,
            path: path.to_owned(),
            created: path.symlink_metadata()?,
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) async fn accept(&self) -> io::Result<UnixStream> {
        Ok(self.listener.accept().await?.0)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // A successor may have taken the path.
        let is_ours =
            |now: Metadata| (now.dev(), now.ino()) == (self.created.dev(), self.created.ino());
        if self.path.symlink_metadata().is_ok_and(is_ours) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// A process that is killed leaves its socket behind.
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
