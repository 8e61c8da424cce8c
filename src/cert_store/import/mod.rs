//! From files into a store.

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::{CertStore, Error, ErrorKind};
use crate::pki::{self, Bundle, Item};
use crate::support::task::blocking;

mod walk;

pub(super) use walk::Walk;

/// Batches start small, so that progress shows, and grow, since each commit rewrites much of an
/// index.
const FIRST_BATCH: usize = 1000;
const MAX_BATCH: usize = 32_000;
const MAX_BATCH_BYTES: usize = 32 << 20;
const MAX_BATCH_TIME: Duration = Duration::from_secs(2);

/// Adds the certificates and CRLs of files and folders to a store, in constant memory. Repeating it
/// changes nothing.
///
/// ```
/// use tower_httpsec::cert_store::{Import, MemoryCertStore};
///
/// # #[tokio::main] async fn main() -> Result<(), tower_httpsec::BoxError> {
/// let report = Import::new(["tests/vectors/alice.crt", "no-such-file"]).run(&MemoryCertStore::new()).await?;
/// assert_eq!((report.added(), report.unreadable().len()), (1, 1));
/// # Ok(()) }
/// ```
///
/// It reads what a [`Reader`](pki::Reader) does, and subfolders too. Keys are passed over.
#[must_use]
pub struct Import {
    walk: Option<Walk>,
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
    /// Reads nothing yet.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self {
            walk: Some(Walk::new(paths.into_iter().map(Into::into))),
            batch_len: FIRST_BATCH,
        }
    }

    /// Imports everything. An unreadable file is reported and hides no other; an error is the
    /// store's.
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
    /// After an error or a cancelled call it only fails: start a new import.
    pub async fn next_batch(
        &mut self,
        store: &impl CertStore,
    ) -> Result<Option<ImportReport>, Error> {
        let failed = |message| Error::new(ErrorKind::Database, message);
        let (mut walk, len) = (
            self.walk
                .take()
                .ok_or_else(|| failed("the import was interrupted"))?,
            self.batch_len,
        );
        let ((bundle, unreadable), walk) =
            blocking(move || (read_batch(&mut walk, len), walk)).await;
        let found = bundle.items().len();
        let added = match found {
            0 => 0,
            _ => store
                .insert(bundle)
                .await
                .map_err(|cause| failed("the store could not be written").caused_by(cause))?,
        };
        (self.walk, self.batch_len) = (Some(walk), (len * 2).min(MAX_BATCH));
        let is_done = found == 0 && unreadable.is_empty();
        Ok((!is_done).then(|| ImportReport {
            added,
            already_present: found.saturating_sub(added),
            unreadable,
        }))
    }
}

fn read_batch(walk: &mut Walk, len: usize) -> (Bundle, Vec<pki::Error>) {
    let (mut items, mut unreadable, mut bytes, start) = (Vec::new(), Vec::new(), 0, Instant::now());
    for found in walk.take(len) {
        bytes += match &found {
            Ok(Item::Certificate(certificate)) => certificate.as_der().len(),
            Ok(Item::Crl(crl)) => crl.as_der().len(),
            _ => 0,
        };
        match found {
            Ok(item) => items.push(item),
            Err(error) => unreadable.push(error),
        }
        if bytes >= MAX_BATCH_BYTES || start.elapsed() >= MAX_BATCH_TIME {
            break;
        }
    }
    (items.into_iter().collect(), unreadable)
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
