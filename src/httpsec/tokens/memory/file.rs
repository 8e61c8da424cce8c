//! The token file, which one start at most may read.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use tempfile::{Builder, NamedTempFile};

const MAGIC: &[u8] = b"tower-httpsec tokens, format ";
/// The first line of a file of this format.
pub(super) const HEADING: &[u8] = b"tower-httpsec tokens, format 1\n";

/// Takes the file away for good, and returns what followed its heading.
pub(super) fn claim(path: &Path) -> io::Result<Option<Vec<u8>>> {
    // This also shows now, and not at the stop, that the folder cannot be written.
    let claimed = beside(path)?.into_temp_path();
    if !is_ours(path)? {
        return Ok(None);
    }
    match fs::rename(path, &claimed) {
        // Another start was first.
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => result?,
    }
    let claimed = claimed.keep()?;
    let contents = is_ours(&claimed)
        .and_then(|_| fs::read(&claimed))
        .inspect_err(|_| drop(fs::rename(&claimed, path)))?;
    fs::remove_file(&claimed)?;
    sync_folder(path)?;
    Ok(Some(
        contents.get(HEADING.len()..).unwrap_or_default().to_vec(),
    ))
}

pub(super) fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut new = beside(path)?;
    new.write_all(HEADING)?;
    new.write_all(contents)?;
    new.as_file().sync_all()?;
    if is_ours(path)? {
        new.persist(path)?
    } else {
        new.persist_noclobber(path)?
    };
    sync_folder(path)
}

/// `false` if there is no file, and an error if it is anything but a token file of this format.
fn is_ours(path: &Path) -> io::Result<bool> {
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
    let mut heading = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        file => file?.take(HEADING.len() as u64).read_to_end(&mut heading)?,
    };
    match heading.strip_prefix(MAGIC) {
        None => refuse("it is not a token file"),
        Some([b'2'..=b'9', ..] | [b'1', b'0'..=b'9']) => {
            refuse("it has the format of a later version")
        }
        Some(_) => Ok(true),
    }
}

/// Its mode is 0600.
fn beside(path: &Path) -> io::Result<NamedTempFile> {
    Builder::new()
        .prefix(".httpsec-tokens-")
        .tempfile_in(folder(path))
}

fn sync_folder(path: &Path) -> io::Result<()> {
    // Elsewhere a folder cannot be opened.
    if cfg!(unix) {
        File::open(folder(path))?.sync_all()
    } else {
        Ok(())
    }
}

fn folder(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}
