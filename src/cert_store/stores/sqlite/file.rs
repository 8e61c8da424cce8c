//! Opens connections to the file, and checks that it is a store.

use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use crate::cert_store::stores::rows::{VERSION, check_version};
use crate::cert_store::{Error, ErrorKind};

/// Marks an SQLite file as a certificate store. The bytes spell "hsec".
const APPLICATION_ID: i32 = 0x6873_6563;

/// The pause between tries for a lock that another connection holds.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
/// After this many tries, which take a second, the wait is logged.
const BUSY_TRIES_BEFORE_WARNING: i32 = 100;
/// After this many tries, which take a minute, the statement fails.
const MAX_BUSY_TRIES: i32 = 6000;

/// Opens a store to read, with SQLite's usual locking.
///
/// Returns `None` if SQLite would have to make files beside the store, and is not allowed to. That
/// happens to a store in WAL mode in a read-only folder.
pub(super) fn open_to_read(path: &Path) -> Result<Option<Connection>, Error> {
    // For a missing file, the system's error says more than SQLite's.
    std::fs::metadata(path).map_err(|cause| failed(path, cause))?;
    let connection =
        connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(|cause| refused(path, cause))?;

    // SQLite opens a file lazily, so only a first read shows whether it can.
    match connection.query_row("PRAGMA schema_version", [], |_| Ok(())) {
        Ok(()) => prepare_to_read(path, connection).map(Some),
        Err(cause)
            if matches!(
                cause.sqlite_error_code(),
                Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen)
            ) =>
        {
            Ok(None)
        }
        Err(cause) => Err(refused(path, cause)),
    }
}

/// Opens a store as an immutable file, which SQLite reads with no lock and without its log. What is
/// read is right only while nobody writes to the store.
pub(super) fn open_unlocked(path: &Path) -> Result<Connection, Error> {
    let real = std::fs::canonicalize(path).map_err(|cause| failed(path, cause))?;
    let uri = format!(
        "file:{}?immutable=1",
        percent_encode(real.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC)
    );
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY
        | OpenFlags::SQLITE_OPEN_URI
        | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection =
        Connection::open_with_flags(uri, flags).map_err(|cause| refused(path, cause))?;
    prepare_to_read(path, connection)
}

fn prepare_to_read(path: &Path, connection: Connection) -> Result<Connection, Error> {
    check_is_store(path, &connection)?;
    // 16 MiB is enough to keep the inner B-tree pages of a million certificates in memory.
    connection
        .execute_batch("PRAGMA cache_size = -16384")
        .map_err(|cause| refused(path, cause))?;
    Ok(connection)
}

/// Opens a store to write, in WAL mode. A missing or empty file becomes a new store.
pub(super) fn open_to_write(path: &Path) -> Result<Connection, Error> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
    let connection = connect(path, flags)
        .and_then(create_if_empty)
        .map_err(|cause| refused(path, cause))?;
    // This comes before the settings, so that nothing is changed in a file that is not a store.
    check_is_store(path, &connection)?;

    // In WAL mode, readers can go on while a batch is written.
    let settings =
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -16384";
    connection
        .execute_batch(settings)
        .map_err(|cause| refused(path, cause))?;
    Ok(connection)
}

/// Folds the write-ahead log into the file, and leaves WAL mode unless another connection is open.
///
/// The store is then a single file, which can be served from a read-only folder. In WAL mode,
/// SQLite could not lock it there.
pub(super) fn settle(connection: &Connection) -> rusqlite::Result<()> {
    connection.busy_timeout(Duration::from_secs(1))?;
    connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    connection.busy_timeout(Duration::ZERO)?;
    connection.execute_batch("PRAGMA journal_mode = DELETE")
}

fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    // SQLite gives special meanings to "", ":memory:" and "file:…". After "./", each is an ordinary
    // path.
    let mut connection = Connection::open_with_flags(
        Path::new(".").join(path),
        flags | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_handler(Some(wait_for_lock))?;
    Ok(connection)
}

/// SQLite calls this each time that it finds the file locked. Returns whether to try again.
fn wait_for_lock(tries: i32) -> bool {
    if tries == BUSY_TRIES_BEFORE_WARNING {
        tracing::warn!("another process has locked the SQLite store; waiting for up to a minute");
    }
    std::thread::sleep(BUSY_PAUSE);
    tries < MAX_BUSY_TRIES
}

fn create_if_empty(mut connection: Connection) -> rusqlite::Result<Connection> {
    let is_empty = |connection: &Connection| {
        connection.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| {
            row.get(0)
        })
    };
    if is_empty(&connection)? {
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        // Another process may have made the tables before this one got the lock.
        if is_empty(&transaction)? {
            transaction.execute_batch(include_str!("schema.sql"))?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", VERSION)?;
        }
        transaction.commit()?;
    }
    Ok(connection)
}

/// Refuses a database that belongs to another program, or has another version of the schema.
fn check_is_store(path: &Path, connection: &Connection) -> Result<(), Error> {
    let read = |name| {
        connection
            .pragma_query_value(None, name, |row| row.get::<_, i32>(0))
            .map_err(|cause| refused(path, cause))
    };
    if read("application_id")? != APPLICATION_ID {
        return Err(Error::new(
            ErrorKind::Schema,
            format_args!("{} is not a certificate store", path.display()),
        ));
    }
    check_version(&path.display().to_string(), read("user_version")?)
}

/// Like [`failed`], for an error of SQLite's. It adds what to do about the common ones.
fn refused(path: &Path, cause: rusqlite::Error) -> Error {
    let fix = match cause.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => "; end the import or the sqlite3 session that holds it",
        Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen) => {
            "; check the permissions of the file and of its folder"
        }
        _ => "",
    };
    failed(path, format_args!("{cause}{fix}"))
}

/// The error for a store that cannot be opened.
pub(super) fn failed(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Database,
        format_args!("cannot open the store {}: {cause}", path.display()),
    )
}
