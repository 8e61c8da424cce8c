//! Opening the file, and telling whether it is a store.

use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use crate::cert_store::stores::rows::{VERSION, check_version};
use crate::cert_store::{Error, ErrorKind};

/// "hsec".
const APPLICATION_ID: i32 = 0x6873_6563;
/// How often a lock is tried again.
const BUSY_STEP: Duration = Duration::from_millis(10);
/// After a second the wait is logged, and after a minute it ends.
const BUSY_STEPS: (i32, i32) = (100, 6000);

/// `None` if SQLite would have to write beside the file, and may not.
pub(super) fn open_to_read(path: &Path) -> Result<Option<Connection>, Error> {
    std::fs::metadata(path).map_err(|cause| failed(path, cause))?;
    let connection =
        connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(|cause| refused(path, cause))?;
    match connection.query_row("PRAGMA schema_version", [], |_| Ok(())) {
        Err(cause)
            if matches!(
                cause.sqlite_error_code(),
                Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen)
            ) =>
        {
            Ok(None)
        }
        Err(cause) => Err(refused(path, cause)),
        Ok(()) => prepare_to_read(path, connection).map(Some),
    }
}

/// Reads the file alone, with no lock and no log. What it gives is right only while nobody writes.
pub(super) fn open_unlocked(path: &Path) -> Result<Connection, Error> {
    let real = std::fs::canonicalize(path).map_err(|cause| failed(path, cause))?;
    let uri = format!(
        "file:{}?immutable=1",
        percent_encode(real.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC)
    );
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY
        | OpenFlags::SQLITE_OPEN_URI
        | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    prepare_to_read(
        path,
        Connection::open_with_flags(uri, flags).map_err(|cause| refused(path, cause))?,
    )
}

fn prepare_to_read(path: &Path, connection: Connection) -> Result<Connection, Error> {
    check(path, &connection)?;
    // Enough to keep the inner pages of a million certificates.
    connection
        .execute_batch("PRAGMA cache_size = -16384")
        .map_err(|cause| refused(path, cause))?;
    Ok(connection)
}

pub(super) fn open_to_write(path: &Path) -> Result<Connection, Error> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
    let connection = connect(path, flags)
        .and_then(create_if_empty)
        .map_err(|cause| refused(path, cause))?;
    // First, so that nothing is changed in a file that is not ours.
    check(path, &connection)?;
    // With a log, readers go on while a batch is written.
    let settings =
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -16384";
    connection
        .execute_batch(settings)
        .map_err(|cause| refused(path, cause))?;
    Ok(connection)
}

/// Folds the log into the file, and leaves WAL mode unless another connection is open. SQLite
/// cannot lock a file in that mode in a read-only folder.
pub(super) fn settle(connection: &Connection) -> rusqlite::Result<()> {
    connection.busy_timeout(Duration::from_secs(1))?;
    connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    connection.busy_timeout(Duration::ZERO)?;
    connection.execute_batch("PRAGMA journal_mode = DELETE")
}

fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    // SQLite gives meanings of its own to "", ":memory:" and "file:…".
    let mut connection = Connection::open_with_flags(
        Path::new(".").join(path),
        flags | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_handler(Some(wait)).map(|()| connection)
}

fn wait(steps: i32) -> bool {
    if steps == BUSY_STEPS.0 {
        tracing::warn!("another process has locked the SQLite store; waiting for up to a minute");
    }
    std::thread::sleep(BUSY_STEP);
    steps < BUSY_STEPS.1
}

fn create_if_empty(mut connection: Connection) -> rusqlite::Result<Connection> {
    let is_empty = |connection: &Connection| {
        connection.query_row("SELECT count(*) = 0 FROM sqlite_schema", [], |row| {
            row.get(0)
        })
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
            .map_err(|cause| refused(path, cause))
    };
    match read("application_id")? {
        APPLICATION_ID => check_version(&path.display().to_string(), read("user_version")?),
        _ => Err(Error::new(
            ErrorKind::Schema,
            format_args!("{} is not a certificate store", path.display()),
        )),
    }
}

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

pub(super) fn failed(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Database,
        format_args!("cannot open the store {}: {cause}", path.display()),
    )
}
