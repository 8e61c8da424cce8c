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
    /// Before the writer, which can tidy up only once they have closed.
    readers: Readers,
    writer: Option<Mutex<Writer>>,
    loaded: LoadedCrls,
}

impl SqliteCertStore {
    /// Opens the file to read and write, and makes it if it is not there. It blocks on the file
    /// system.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::with_writer(path.as_ref(), Some(Writer::open(path.as_ref())?))
    }

    /// Opens an existing store, as a server should. It blocks on the file system.
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::with_writer(path.as_ref(), None)
    }

    /// Opens the path again, for a read-only store whose file has been replaced. Every clone then
    /// reads the new file.
    ///
    /// If that is no store, the old file is still served. An import needs no reload. It blocks on
    /// the file system.
    pub fn reload(&self) -> Result<(), Error> {
        match self.0.writer {
            Some(_) => Err(file::failed(
                &self.0.path,
                "only a store that is open read-only can be reloaded",
            )),
            None => self.0.readers.reopen(),
        }
    }

    fn with_writer(path: &Path, writer: Option<Writer>) -> Result<Self, Error> {
        let (readers, writer) = (Readers::start(path)?, writer.map(Mutex::new));
        Ok(Self(Arc::new(Inner {
            path: path.to_owned(),
            readers,
            writer,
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
            rows::index_key(&(*query).into()).into(),
            (kind == CrlKind::Delta).into(),
            rows::limit(limit).into(),
        ];
        self.select_crls(rows::NEWEST_CRLS, parameters, limit).await
    }

    /// The CRLs whose hashes `sql` selects.
    async fn select_crls(
        &self,
        sql: &'static str,
        parameters: Vec<Value>,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        let Inner {
            readers, loaded, ..
        } = &*self.0;
        let load = async |hash: Vec<u8>| {
            let mut found = readers
                .select(
                    "SELECT der FROM httpsec_crls WHERE sha256 = $1",
                    vec![hash.into()],
                    1,
                )
                .await?;
            Ok(found
                .pop()
                .ok_or("a CRL was removed while it was being read")?)
        };
        loaded
            .get(readers.select(sql, parameters, limit).await?, load)
            .await
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let inner = self.0.clone();
        blocking(move || work(&mut lock(inner.writer.as_ref().ok_or(READ_ONLY)?))).await
    }
}

impl CertStore for SqliteCertStore {
    async fn certificates(&self, query: &Query, limit: usize) -> Result<Vec<Bytes>, BoxError> {
        const SELECT: &str = "
            SELECT der FROM httpsec_certificate_keys JOIN httpsec_certificates ON id = certificate WHERE key = $1";
        let found = self
            .0
            .readers
            .select(SELECT, vec![rows::index_key(query).into()], limit)
            .await?;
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
            rows::index_key(&(*query).into()).into(),
            number_bytes(number).into(),
            rows::limit(limit).into(),
        ];
        self.select_crls(rows::NUMBERED_CRLS, parameters, limit)
            .await
    }

    async fn list(
        &self,
        visit: impl FnMut(Item) -> Result<(), BoxError> + Send,
    ) -> Result<(), BoxError> {
        rows::list(
            |sql, after| self.0.readers.rows(sql, vec![after.into()], usize::MAX),
            visit,
        )
        .await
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
