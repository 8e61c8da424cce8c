//! Writes the token file, and hands it to at most one start of a server.
//!
//! Two starts with the same counts would each accept the same request. So a start first renames the
//! file to a name of its own, which only one can do, and deletes it before it uses the contents.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use tempfile::{Builder, NamedTempFile};

/// How a token file of any format begins.
const MAGIC: &[u8] = b"tower-httpsec tokens, format ";
/// The first line of a file of this format.
pub(super) const HEADING: &[u8] = b"tower-httpsec tokens, format 1\n";

/// Removes the file, and returns what followed its heading. Returns `None` if there is no file.
pub(super) fn claim(path: &Path) -> io::Result<Option<Vec<u8>>> {
    // This comes first even if there is no file, so that a folder which cannot be written is found
    // at the start, and not when the tokens are to be saved.
    let claimed = temporary_file_beside(path)?.into_temp_path();
    if !token_file_exists(path)? {
        return Ok(None);
    }

    match fs::rename(path, &claimed) {
        // Another start has claimed the file.
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => result?,
    }
    let claimed = claimed.keep()?;

    // The file may have been replaced between the check and the rename, so it is checked again. If
    // it is refused or cannot be read, it goes back.
    let read = token_file_exists(&claimed).and_then(|_| fs::read(&claimed));
    if read.is_err() {
        let _ = fs::rename(&claimed, path);
    }
    let contents = read?;

    // The removal must be durable before any token is used, or a crash could bring the file back.
    fs::remove_file(&claimed)?;
    sync_folder(path)?;

    let after_heading = contents.get(HEADING.len()..).unwrap_or_default();
    Ok(Some(after_heading.to_vec()))
}

/// Writes the heading and `contents` atomically. Only a token file is overwritten.
pub(super) fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut new = temporary_file_beside(path)?;
    new.write_all(HEADING)?;
    new.write_all(contents)?;
    new.as_file().sync_all()?;

    if token_file_exists(path)? {
        new.persist(path)?;
    } else {
        new.persist_noclobber(path)?;
    }
    sync_folder(path)
}

/// Whether there is a token file at `path`. Anything else there is an error, as is a token file of
/// a later format.
fn token_file_exists(path: &Path) -> io::Result<bool> {
    let refuse = |reason: &str| Err(io::Error::other(format!("{reason}, and was left as it is")));
    let metadata = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        result => result?,
    };

    #[cfg(unix)]
    let has_other_names = std::os::unix::fs::MetadataExt::nlink(&metadata) > 1;
    #[cfg(not(unix))]
    let has_other_names = false;
    // Removing a link would leave the tokens to be restored again.
    if !metadata.is_file() || has_other_names {
        return refuse("it is a link, or not a file");
    }

    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        result => result?,
    };
    let mut heading = Vec::new();
    file.take(HEADING.len() as u64).read_to_end(&mut heading)?;

    match heading.strip_prefix(MAGIC) {
        None => refuse("it is not a token file"),
        // The format's number is 2 or more.
        Some([b'2'..=b'9', ..] | [b'1', b'0'..=b'9']) => {
            refuse("it has the format of a later version")
        }
        // This is format 1, or else a token file whose heading is damaged.
        Some(_) => Ok(true),
    }
}

/// A new file with mode 0600. It is in the same folder, so that a rename between the two is atomic.
fn temporary_file_beside(path: &Path) -> io::Result<NamedTempFile> {
    Builder::new()
        .prefix(".httpsec-tokens-")
        .tempfile_in(folder(path))
}

/// Makes a rename or a removal of `path` durable. Only on Unix can a folder be opened for that.
fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) {
        File::open(folder(path))?.sync_all()?;
    }
    Ok(())
}

fn folder(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}
