//! One connection that reads.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rusqlite::Connection;

use super::file;
use crate::cert_store::Error;

pub(super) struct Reader {
    pub(super) connection: Connection,
    /// Where the file is read without locks, how it was when it was opened.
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
            // SQLite wants to make files beside a store in WAL mode. With nothing in its log, it is
            // whole without them.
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

    /// Whether all that it has read so far was what the store holds.
    pub(super) fn is_current(&self, path: &Path) -> bool {
        self.unlocked
            .as_ref()
            .is_none_or(|stamp| *stamp == Stamp::of(path))
    }
}

/// Changes when anyone writes to the store.
#[derive(PartialEq)]
struct Stamp {
    file: Option<(u64, SystemTime)>,
    has_log: bool,
}

impl Stamp {
    fn of(path: &Path) -> Self {
        let real = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let has_content = |suffix| {
            let mut log = real.clone().into_os_string();
            log.push(suffix);
            PathBuf::from(log).metadata().is_ok_and(|log| log.len() > 0)
        };
        // The log first: a writer empties it only after it has changed the file.
        let has_log = has_content("-wal") || has_content("-journal");
        Self {
            file: real
                .metadata()
                .and_then(|file| Ok((file.len(), file.modified()?)))
                .ok(),
            has_log,
        }
    }
}
