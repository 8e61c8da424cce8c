//! Imports files into a store. `walk` finds the certificates and CRLs, and this file commits them
//! in batches.

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::{CertStore, Error, ErrorKind};
use crate::pki::{self, Bundle, Item};
use crate::support::task::blocking;

mod walk;

pub(super) use walk::Walk;

/// How many items the first batch takes. It is small, so that progress shows early. Each later
/// batch doubles, since every commit rewrites much of an index.
const FIRST_BATCH: usize = 1000;
/// The number of items at which batches stop growing.
const MAX_BATCH: usize = 32_000;
/// A batch ends early once it holds this much DER, which bounds the memory of an import.
const MAX_BATCH_BYTES: usize = 32 << 20;
/// A batch ends early once reading it has taken this long, so that slow files still show progress.
const MAX_BATCH_TIME: Duration = Duration::from_secs(2);

/// Adds the certificates and CRLs of files and folders to a store, in constant memory. Repeating it
/// changes nothing.
///
/// ```
/// use tower_httpsec::cert_store::{Import, MemoryCertStore};
///
/// # #[tokio::main] async fn main() -> Result<(), tower_httpsec::BoxError> {
/// let store = MemoryCertStore::new();
/// let report = Import::new(["tests/vectors/alice.crt", "no-such-file"]).run(&store).await?;
/// assert_eq!(report.added(), 1);
/// assert_eq!(report.unreadable().len(), 1);
/// # Ok(()) }
/// ```
///
/// It reads every form of file that a [`Reader`](pki::Reader) does, and goes into subfolders. Keys
/// are skipped.
#[must_use]
pub struct Import {
    /// This is taken for each batch, and put back only once the batch is committed. So an import
    /// that has lost a batch cannot go on as if it had not.
    walk: Option<Walk>,
    /// The most items that the next batch may take.
    batch_len: usize,
}

/// What an [`Import`], or one batch of it, has done. All that it counts is committed.
#[derive(Clone, Debug, Default)]
#[must_use = "some files may have been unreadable"]
pub struct ImportReport {
    added: usize,
    already_present: usize,
    unreadable: Vec<pki::Error>,
}

impl Import {
    /// An import of these files and folders. Nothing is read until it is run.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self {
            walk: Some(Walk::new(paths.into_iter().map(Into::into))),
            batch_len: FIRST_BATCH,
        }
    }

    /// Imports everything. An unreadable file is listed in the report, and does not stop the
    /// import. An error means that the store could not be written.
    pub async fn run(mut self, store: &impl CertStore) -> Result<ImportReport, Error> {
        let mut total = ImportReport::default();
        while let Some(batch) = self.next_batch(store).await? {
            total.added += batch.added;
            total.already_present += batch.already_present;
            total.unreadable.extend(batch.unreadable);
        }
        Ok(total)
    }

    /// Commits one batch, for a caller that shows progress. `None` means that all are done.
    ///
    /// After an error or a cancelled call, every further call fails. Start a new import then.
    pub async fn next_batch(
        &mut self,
        store: &impl CertStore,
    ) -> Result<Option<ImportReport>, Error> {
        let failed = |message| Error::new(ErrorKind::Database, message);
        let mut walk = self
            .walk
            .take()
            .ok_or_else(|| failed("the import was interrupted"))?;

        let max_len = self.batch_len;
        let (Batch { bundle, unreadable }, walk) = blocking(move || {
            let batch = Batch::read(&mut walk, max_len);
            (batch, walk)
        })
        .await;

        let found = bundle.items().len();
        let mut added = 0;
        if found > 0 {
            let inserted = store.insert(bundle).await;
            added = inserted
                .map_err(|cause| failed("the store could not be written").caused_by(cause))?;
        }
        self.walk = Some(walk);
        self.batch_len = (max_len * 2).min(MAX_BATCH);

        if found == 0 && unreadable.is_empty() {
            return Ok(None);
        }
        Ok(Some(ImportReport {
            added,
            already_present: found.saturating_sub(added),
            unreadable,
        }))
    }
}

/// What is read from the files between two commits.
struct Batch {
    bundle: Bundle,
    unreadable: Vec<pki::Error>,
}

impl Batch {
    /// Takes up to `max_len` items and errors from `walk`. It blocks on the file system.
    fn read(walk: &mut Walk, max_len: usize) -> Self {
        let start = Instant::now();
        let mut items = Vec::new();
        let mut unreadable = Vec::new();
        let mut bytes = 0;
        for found in walk.take(max_len) {
            match found {
                Ok(item) => {
                    bytes += der_len(&item);
                    items.push(item);
                }
                Err(error) => unreadable.push(error),
            }
            if bytes >= MAX_BATCH_BYTES || start.elapsed() >= MAX_BATCH_TIME {
                break;
            }
        }
        Self {
            bundle: items.into_iter().collect(),
            unreadable,
        }
    }
}

fn der_len(item: &Item) -> usize {
    match item {
        Item::Certificate(certificate) => certificate.as_der().len(),
        Item::Crl(crl) => crl.as_der().len(),
        _ => 0,
    }
}

impl ImportReport {
    /// How many certificates and CRLs were new.
    pub fn added(&self) -> usize {
        self.added
    }

    /// How many the store had already.
    pub fn already_present(&self) -> usize {
        self.already_present
    }

    /// What could not be read, each with its file and its cause.
    pub fn unreadable(&self) -> &[pki::Error] {
        &self.unreadable
    }
}

impl fmt::Debug for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Import").finish_non_exhaustive()
    }
}
