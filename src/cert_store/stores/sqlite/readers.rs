//! Runs lookups off the async threads.
//!
//! A lookup costs less than waking a thread or locking the file, so a thread takes all that are
//! waiting at once.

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
use crate::support::task::lock;

const QUEUE: usize = 1024;
const BATCH: usize = 64;
const MAX_THREADS: usize = 8;

pub(super) struct Readers {
    path: PathBuf,
    queue: mpsc::Sender<Job>,
    /// After the queue, whose closing ends them.
    _threads: Threads,
    slots: Vec<Arc<Slot>>,
}

/// A thread's connection, which it locks for each batch. It is empty if the file could not be
/// opened again.
type Slot = Mutex<Option<Reader>>;

/// Of each row the id, or 0 if none was selected, and the last column.
type Rows = Vec<(i64, Vec<u8>)>;

struct Job {
    sql: &'static str,
    parameters: Vec<Value>,
    limit: usize,
    reply: oneshot::Sender<Result<Rows, BoxError>>,
}

impl Readers {
    pub(super) fn start(path: &Path) -> Result<Self, Error> {
        let (queue, jobs) = mpsc::channel(QUEUE);
        let jobs = Arc::new(Mutex::new(jobs));
        let count = std::thread::available_parallelism()
            .map_or(1, |cores| (cores.get() / 2).clamp(1, MAX_THREADS));
        // The working directory may change before the file is opened again.
        let path = std::path::absolute(path).map_err(|cause| file::failed(path, cause))?;
        let slots = (0..count).map(|_| Ok(Arc::new(Mutex::new(Some(Reader::open(&path)?)))));
        let slots: Vec<_> = slots.collect::<Result<_, Error>>()?;
        let start = |slot: &Arc<Slot>| {
            let (own, slot, jobs) = (path.clone(), slot.clone(), jobs.clone());
            let thread = std::thread::Builder::new().name("sqlite-reader".into());
            thread
                .spawn(move || serve(&own, &slot, &jobs))
                .map_err(|cause| file::failed(&path, cause))
        };
        Ok(Self {
            _threads: Threads(slots.iter().map(start).collect::<Result<_, _>>()?),
            queue,
            slots,
            path,
        })
    }

    pub(super) fn reopen(&self) -> Result<(), Error> {
        file::open_unlocked(&self.path)?;
        // All close first. SQLite finds a log by the file's name, so the old file and the new would
        // share one.
        let mut slots: Vec<_> = self.slots.iter().map(|slot| lock(slot)).collect();
        slots.iter_mut().for_each(|slot| **slot = None);
        slots
            .iter_mut()
            .try_for_each(|slot| Reader::open(&self.path).map(|reader| **slot = Some(reader)))
    }

    /// The one column of up to `limit` rows.
    pub(super) async fn select(
        &self,
        sql: &'static str,
        parameters: Vec<Value>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, BoxError> {
        Ok(self
            .rows(sql, parameters, limit)
            .await?
            .into_iter()
            .map(|(_, bytes)| bytes)
            .collect())
    }

    pub(super) async fn rows(
        &self,
        sql: &'static str,
        parameters: Vec<Value>,
        limit: usize,
    ) -> Result<Rows, BoxError> {
        const GONE: &str = "the store's reader has stopped";
        let (reply, rows) = oneshot::channel();
        self.queue
            .send(Job {
                sql,
                parameters,
                limit,
                reply,
            })
            .await
            .map_err(|_| GONE)?;
        rows.await.map_err(|_| GONE)?
    }
}

fn serve(path: &Path, slot: &Slot, jobs: &Mutex<mpsc::Receiver<Job>>) {
    let mut batch = Vec::new();
    while lock(jobs).blocking_recv_many(&mut batch, BATCH) > 0 {
        batch.retain(|job| !job.reply.is_closed());
        match answer(path, &mut lock(slot), &batch) {
            Ok(answers) => batch
                .drain(..)
                .zip(answers)
                .for_each(|(job, rows)| drop(job.reply.send(rows))),
            Err(error) => batch
                .drain(..)
                .for_each(|job| drop(job.reply.send(Err(error.clone().into())))),
        }
    }
}

fn answer(
    path: &Path,
    slot: &mut Option<Reader>,
    batch: &[Job],
) -> Result<Vec<Result<Rows, BoxError>>, Error> {
    for _ in 0..3 {
        let reader = match slot {
            Some(reader) => reader,
            None => slot.insert(Reader::open(path)?),
        };
        let run = |sql| {
            reader
                .connection
                .prepare_cached(sql)
                .and_then(|mut statement| statement.execute([]))
        };
        // It only saves locking: without it, each lookup is a transaction of its own.
        let _ = run("BEGIN");
        let answers = batch
            .iter()
            .map(|job| Ok(select(&reader.connection, job)?))
            .collect();
        let _ = run("ROLLBACK");
        if reader.is_current(path) {
            return Ok(answers);
        }
        *slot = None;
    }
    Err(file::failed(path, "it keeps changing"))
}

fn select(connection: &Connection, job: &Job) -> rusqlite::Result<Rows> {
    let mut statement = connection.prepare_cached(job.sql)?;
    let last = statement.column_count() - 1;
    let read =
        |row: &rusqlite::Row<'_>| Ok((if last > 0 { row.get(0)? } else { 0 }, row.get(last)?));
    statement
        .query_map(params_from_iter(&job.parameters), read)?
        .take(job.limit)
        .collect()
}

struct Threads(Vec<JoinHandle<()>>);

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}
