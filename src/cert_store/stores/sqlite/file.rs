//! Opening the file, and telling whether it is a store.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use crate::cert_store::stores::rows::{VERSION, check_version};
use crate::cert_store::{Error, ErrorKind};

/// "hsec".
const APPLICATION_ID: i32 = 0x6873_6563;
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn open_to_read(path: &Path) -> Result<Connection, Error> {
    std::fs::metadata(path).map_err(|cause| failed(path, cause))?;
    let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(|cause| failed(path, cause))?;
    check(path, &connection)?;
    // Enough to keep the inner pages of a million certificates.
    connection.execute_batch("PRAGMA cache_size = -16384").map_err(|cause| failed(path, cause))?;
    Ok(connection)
}

pub(super) fn open_to_write(path: &Path) -> Result<Connection, Error> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
    let connection = connect(path, flags).and_then(create_if_empty).map_err(|cause| failed(path, cause))?;
    // First, so that nothing is changed in a file that is not ours.
    check(path, &connection)?;
    // With a log, readers go on while a batch is written.
    let settings = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -16384";
    connection.execute_batch(settings).map_err(|cause| failed(path, cause))?;
    Ok(connection)
}

/// Folds the log into the file, and leaves WAL mode unless another connection is open. A file in that mode cannot be
/// read from a read-only folder.
pub(super) fn settle(connection: &Connection) -> rusqlite::Result<()> {
    connection.busy_timeout(Duration::from_secs(1))?;
    connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    connection.busy_timeout(Duration::ZERO)?;
    connection.execute_batch("PRAGMA journal_mode = DELETE")
}

fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    // SQLite gives meanings of its own to "", ":memory:" and "file:…".
    let connection =
        Connection::open_with_flags(Path::new(".").join(path), flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_timeout(BUSY_TIMEOUT).map(|()| connection)
}

fn create_if_empty(mut connection: Connection) -> rusqlite::Result<Connection> {
    let is_empty = |connection: &Connection| {
        connection.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| row.get(0))
    };
    if is_empty(&connection)? {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        // Another process may have come first.
        if is_empty(&transaction)? {
            transaction.execute_batch(include_str!("schema.sql"))?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", VERSION)?;
        }
        transaction.commit()?;
    }
    Ok(connection)
}

fn check(path: &Path, connection: &Connection) -> Result<(), Error> {
    let read = |name| {
        connection
            .pragma_query_value(None, name, |row| row.get::<_, i32>(0))
            .map_err(|cause| failed(path, cause))
    };
    match read("application_id")? {
        APPLICATION_ID => check_version(&path.display().to_string(), read("user_version")?),
        _ => {
            Err(Error::new(ErrorKind::Schema, format_args!("{} is not a certificate store", path.display())))
        }
    }
}

pub(super) fn failed(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Database, format_args!("cannot open the store {}: {cause}", path.display()))
}
