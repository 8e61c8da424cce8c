//! Runs lookups on threads of their own, off the async ones.
//!
//! A lookup costs less than waking a thread or locking the file. So a thread takes the waiting
//! lookups as a batch, and runs them in one transaction.

use std::io;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};
use tokio::sync::{mpsc, oneshot};

use super::file;
use super::reader::Reader;
use crate::BoxError;
use crate::cert_store::Error;
use crate::cert_store::stores::rows::Row;
use crate::support::task::lock;

/// The most lookups that can be queued. Further callers wait for room.
const MAX_QUEUED: usize = 1024;
/// The most lookups that a thread takes at once.
const MAX_BATCH: usize = 64;
/// There is a thread for every two cores, up to this many. Each has a connection with its own
/// cache.
const MAX_THREADS: usize = 8;
/// How often a batch is run before it fails, if a file that is read without locks keeps changing.
const MAX_TRIES: usize = 3;

/// The threads that read a store, and the queue of lookups that they share. Dropping it waits for
/// the threads to end.
pub(super) struct Readers {
    /// An absolute path, since the working directory may change before the file is opened again.
    path: PathBuf,
    queue: mpsc::Sender<Job>,
    /// This is declared after `queue`, so that it is dropped later. The threads end only once the
    /// queue has closed.
    _threads: Threads,
    /// One slot for each thread.
    slots: Vec<Arc<Slot>>,
}

/// A thread's connection. The thread locks it for each batch, and `reopen` locks it to replace the
/// connection. If it is empty, the next batch opens the file again.
type Slot = Mutex<Option<Reader>>;

/// The outcome of one lookup.
type Answer = Result<Vec<Row>, BoxError>;

/// A lookup that waits for a thread.
struct Job {
    sql: &'static str,
    parameters: Vec<Value>,
    /// The most rows to read.
    limit: usize,
    reply: oneshot::Sender<Answer>,
}

impl Readers {
    /// Opens the connections and starts the threads. It blocks on the file system.
    pub(super) fn start(path: &Path) -> Result<Self, Error> {
        let path = std::path::absolute(path).map_err(|cause| file::failed(path, cause))?;
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);

        let mut slots = Vec::new();
        for _ in 0..(cores / 2).clamp(1, MAX_THREADS) {
            let reader = Reader::open(&path)?;
            slots.push(Arc::new(Mutex::new(Some(reader))));
        }

        let (queue, jobs) = mpsc::channel(MAX_QUEUED);
        let jobs = Arc::new(Mutex::new(jobs));
        let mut threads = Vec::new();
        for slot in &slots {
            let thread = spawn(path.clone(), slot.clone(), jobs.clone());
            threads.push(thread.map_err(|cause| file::failed(&path, cause))?);
        }

        Ok(Self {
            path,
            queue,
            _threads: Threads(threads),
            slots,
        })
    }

    /// Replaces every connection with one to the file that is at the path now.
    pub(super) fn reopen(&self) -> Result<(), Error> {
        // If the new file is not a store, this fails while the old connections are still open.
        file::open_unlocked(&self.path)?;

        // Every connection closes before any opens. SQLite finds a log by the file's name, so the
        // old file and the new one would otherwise share a log.
        let mut slots: Vec<_> = self.slots.iter().map(|slot| lock(slot)).collect();
        for slot in &mut slots {
            **slot = None;
        }
        for slot in &mut slots {
            **slot = Some(Reader::open(&self.path)?);
        }
        Ok(())
    }

    /// Runs a statement that selects one binary column, and returns up to `limit` values.
    pub(super) async fn select(
        &self,
        sql: &'static str,
        parameters: Vec<Value>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, BoxError> {
        let rows = self.rows(sql, parameters, limit).await?;
        Ok(rows.into_iter().map(|row| row.bytes).collect())
    }

    /// Runs a statement that selects an id and a binary column, and returns up to `limit` rows.
    pub(super) async fn rows(
        &self,
        sql: &'static str,
        parameters: Vec<Value>,
        limit: usize,
    ) -> Answer {
        const GONE: &str = "the store's reader has stopped";

        let (reply, answer) = oneshot::channel();
        let job = Job {
            sql,
            parameters,
            limit,
            reply,
        };
        self.queue.send(job).await.map_err(|_| GONE)?;
        answer.await.map_err(|_| GONE)?
    }
}

fn spawn(
    path: PathBuf,
    slot: Arc<Slot>,
    jobs: Arc<Mutex<mpsc::Receiver<Job>>>,
) -> io::Result<JoinHandle<()>> {
    std::thread::Builder::new()
        .name("sqlite-reader".into())
        .spawn(move || serve(&path, &slot, &jobs))
}

/// The work of one thread: it answers batches of lookups until the queue closes.
fn serve(path: &Path, slot: &Slot, jobs: &Mutex<mpsc::Receiver<Job>>) {
    let mut batch = Vec::new();
    while lock(jobs).blocking_recv_many(&mut batch, MAX_BATCH) > 0 {
        // A caller may have given up while its lookup was queued.
        batch.retain(|job| !job.reply.is_closed());

        match answer_batch(path, &mut lock(slot), &batch) {
            Ok(answers) => {
                for (job, answer) in batch.drain(..).zip(answers) {
                    let _ = job.reply.send(answer);
                }
            }
            Err(error) => {
                for job in batch.drain(..) {
                    let _ = job.reply.send(Err(error.clone().into()));
                }
            }
        }
    }
}

/// Runs a batch, and returns an answer for each job. If the file was read without locks and changed
/// meanwhile, the answers are discarded, and the batch runs again on a new connection.
fn answer_batch(
    path: &Path,
    slot: &mut Option<Reader>,
    batch: &[Job],
) -> Result<Vec<Answer>, Error> {
    for _ in 0..MAX_TRIES {
        let reader = match slot {
            Some(reader) => reader,
            None => slot.insert(Reader::open(path)?),
        };
        let answers = run_in_transaction(&reader.connection, batch);
        if reader.is_current(path) {
            return Ok(answers);
        }
        *slot = None;
    }
    Err(file::failed(path, "it keeps changing"))
}

fn run_in_transaction(connection: &Connection, batch: &[Job]) -> Vec<Answer> {
    let execute = |sql| connection.prepare_cached(sql)?.execute([]);

    // The transaction only saves locking the file for each lookup, so its failure is harmless.
    let _ = execute("BEGIN");
    let answers = batch
        .iter()
        .map(|job| run(connection, job).map_err(BoxError::from))
        .collect();
    let _ = execute("ROLLBACK");
    answers
}

/// Runs one lookup. If its statement selects only one column, each row gets the id 0.
fn run(connection: &Connection, job: &Job) -> rusqlite::Result<Vec<Row>> {
    let mut statement = connection.prepare_cached(job.sql)?;
    let last_column = statement.column_count() - 1;
    let rows = statement.query_map(params_from_iter(&job.parameters), |row| {
        let id = if last_column > 0 { row.get(0)? } else { 0 };
        let bytes = row.get(last_column)?;
        Ok(Row { id, bytes })
    })?;
    rows.take(job.limit).collect()
}

/// Joins its threads when it is dropped.
struct Threads(Vec<JoinHandle<()>>);

impl Drop for Threads {
    fn drop(&mut self) {
        for thread in self.0.drain(..) {
            let _ = thread.join();
        }
    }
}
