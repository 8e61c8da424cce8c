//! One connection that reads, even from a folder in which SQLite cannot lock the store.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rusqlite::Connection;

use super::file;
use crate::cert_store::Error;

/// A read-only connection to the store.
///
/// It normally uses SQLite's locks. Where those cannot be had, it reads the file without them, and
/// its results count only if [`is_current`](Self::is_current) holds afterwards.
pub(super) struct Reader {
    pub(super) connection: Connection,
    /// If the file is read without locks, this is its state from just before it was opened.
    unlocked: Option<Stamp>,
}

impl Reader {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let stamp = Stamp::of(path);
        match file::open_to_read(path)? {
            Some(connection) => Ok(Self {
                connection,
                unlocked: None,
            }),
            // SQLite may not make the files that it needs beside a store in WAL mode. With nothing
            // in the log, the main file is complete and can be read alone.
            None if !stamp.has_log => Ok(Self {
                connection: file::open_unlocked(path)?,
                unlocked: Some(stamp),
            }),
            None => Err(file::failed(
                path,
                "some of it is in the -wal or -journal file beside it, which SQLite can read only in a folder that it \
                 may write to; run `sqlite3 FILE 'PRAGMA journal_mode = DELETE'` in such a folder, and copy the one file",
            )),
        }
    }

    /// Whether everything read so far can be relied on. It cannot if the file is read without
    /// locks, and has changed since it was opened.
    pub(super) fn is_current(&self, path: &Path) -> bool {
        self.unlocked
            .as_ref()
            .is_none_or(|stamp| *stamp == Stamp::of(path))
    }
}

/// The state of a store's files, which changes when anyone writes to the store.
#[derive(PartialEq)]
struct Stamp {
    /// `None` if the main file cannot be examined.
    file: Option<FileStamp>,
    /// Whether a write-ahead log or a rollback journal beside the file has any content.
    has_log: bool,
}

#[derive(PartialEq)]
struct FileStamp {
    len: u64,
    modified: SystemTime,
}

impl Stamp {
    fn of(path: &Path) -> Self {
        let real = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let has_content = |suffix| {
            let mut log = real.clone().into_os_string();
            log.push(suffix);
            PathBuf::from(log).metadata().is_ok_and(|log| log.len() > 0)
        };
        // The log is examined first. A writer empties it only after changing the main file, so in
        // this order a write shows in at least one of the two.
        let has_log = has_content("-wal") || has_content("-journal");
        let file = FileStamp::of(&real);
        Self { file, has_log }
    }
}

impl FileStamp {
    fn of(path: &Path) -> Option<Self> {
        let metadata = path.metadata().ok()?;
        Some(Self {
            len: metadata.len(),
            modified: metadata.modified().ok()?,
        })
    }
}
