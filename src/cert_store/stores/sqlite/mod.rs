//! The store in an SQLite file.
//!
//! Lookups go to `readers`, a few threads that each have a `reader` connection. Changes go to the
//! one `writer`. `file` opens both kinds of connection.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use rusqlite::types::Value;

use super::loaded::LoadedCrls;
use super::{CertStore, READ_ONLY, rows};
use crate::BoxError;
use crate::cert_store::index::{CrlKind, number_bytes};
use crate::cert_store::{CrlQuery, Error, Query, SearchKey};
use crate::pki::{Bundle, Crl, Item};
use crate::support::task::{blocking, lock};

mod file;
mod reader;
mod readers;
mod writer;

use readers::Readers;
use writer::Writer;

/// A store in an SQLite file. Clones share its connections.
///
/// Other processes can import while it is served. Once the last writer has closed, the one file
/// holds everything, and can be copied.
#[derive(Clone)]
pub struct SqliteCertStore(Arc<Inner>);

struct Inner {
    path: PathBuf,
    /// This is declared before `writer`, so that it is dropped first. The writer can leave WAL mode
    /// only once the readers have closed.
    readers: Readers,
    /// `None` if the store is open read-only.
    writer: Option<Mutex<Writer>>,
    loaded: LoadedCrls,
}

impl SqliteCertStore {
    /// Opens the file to read and write, and makes it if it is not there. It blocks on the file
    /// system.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        // The writer comes first, since it makes the file that the readers open.
        let writer = Writer::open(path.as_ref())?;
        Self::with_writer(path.as_ref(), Some(writer))
    }

    /// Opens an existing store, as a server should. It blocks on the file system.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::with_writer(path.as_ref(), None)
    }

    /// Opens the path again, for a read-only store whose file has been replaced. Every clone then
    /// reads the new file.
    ///
    /// If the new file is not a store, the old one is still served. An import into the same file
    /// needs no reload. It blocks on the file system.
    pub fn reload(&self) -> Result<(), Error> {
        if self.0.writer.is_some() {
            return Err(file::failed(
                &self.0.path,
                "only a store that is open read-only can be reloaded",
            ));
        }
        self.0.readers.reopen()
    }

    fn with_writer(path: &Path, writer: Option<Writer>) -> Result<Self, Error> {
        let readers = Readers::start(path)?;
        Ok(Self(Arc::new(Inner {
            path: path.to_owned(),
            readers,
            writer: writer.map(Mutex::new),
            loaded: LoadedCrls::default(),
        })))
    }

    async fn newest_crls(
        &self,
        query: &CrlQuery,
        kind: CrlKind,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        let parameters = vec![
            Value::Integer(rows::index_key(&Query::from(*query))),
            Value::from(kind == CrlKind::Delta),
            Value::Integer(rows::limit(limit)),
        ];
        self.select_crls(rows::NEWEST_CRLS, parameters, limit).await
    }

    /// The CRLs whose hashes `sql` selects. The DER is read only for those that are not in use
    /// already.
    async fn select_crls(
        &self,
        sql: &'static str,
        parameters: Vec<Value>,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        let readers = &self.0.readers;
        let hashes = readers.select(sql, parameters, limit).await?;

        let load = async |hash: Vec<u8>| {
            let mut found = readers
                .select(rows::CRL_BY_SHA256, vec![Value::Blob(hash)], 1)
                .await?;
            Ok(found.pop().ok_or(rows::CRL_REMOVED)?)
        };
        self.0.loaded.get(hashes, load).await
    }

    /// Runs `work` with the writer, off the async threads.
    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let inner = self.0.clone();
        blocking(move || {
            let writer = inner.writer.as_ref().ok_or(READ_ONLY)?;
            work(&mut lock(writer))
        })
        .await
    }
}

impl CertStore for SqliteCertStore {
    async fn certificates(&self, query: &Query, limit: usize) -> Result<Vec<Bytes>, BoxError> {
        const SELECT: &str = "
            SELECT der FROM httpsec_certificate_keys JOIN httpsec_certificates ON id = certificate WHERE key = $1";
        let parameters = vec![Value::Integer(rows::index_key(query))];
        let found = self.0.readers.select(SELECT, parameters, limit).await?;
        Ok(found.into_iter().map(Bytes::from).collect())
    }

    async fn crls(&self, query: &CrlQuery, limit: usize) -> Result<Vec<Crl>, BoxError> {
        self.newest_crls(query, CrlKind::Complete, limit).await
    }

    async fn delta_crls(&self, query: &CrlQuery, limit: usize) -> Result<Vec<Crl>, BoxError> {
        self.newest_crls(query, CrlKind::Delta, limit).await
    }

    async fn numbered_crls(
        &self,
        query: &CrlQuery,
        number: u128,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        let parameters = vec![
            Value::Integer(rows::index_key(&Query::from(*query))),
            Value::Blob(number_bytes(number)),
            Value::Integer(rows::limit(limit)),
        ];
        self.select_crls(rows::NUMBERED_CRLS, parameters, limit)
            .await
    }

    async fn list(
        &self,
        visit: impl FnMut(Item) -> Result<(), BoxError> + Send,
    ) -> Result<(), BoxError> {
        let readers = &self.0.readers;
        let select = |sql, after| readers.rows(sql, vec![Value::Integer(after)], usize::MAX);
        rows::list(select, visit).await
    }

    async fn insert(&self, bundle: Bundle) -> Result<usize, BoxError> {
        self.write(move |writer| writer.insert(&bundle)).await
    }

    async fn remove(&self, hash: SearchKey) -> Result<bool, BoxError> {
        self.write(move |writer| writer.remove(hash)).await
    }
}

impl fmt::Debug for SqliteCertStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SqliteCertStore")
            .field(&self.0.path)
            .finish()
    }
}
