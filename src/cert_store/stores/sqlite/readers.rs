//! Runs lookups off the async threads.
//!
//! A lookup costs less than waking a thread or locking the file, so a thread takes all that are waiting at once.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};
use tokio::sync::{mpsc, oneshot};

use super::file;
use crate::BoxError;
use crate::cert_store::Error;
use crate::support::task::lock;

const QUEUE: usize = 1024;
const BATCH: usize = 64;
const MAX_THREADS: usize = 8;

pub(super) struct Readers {
    queue: mpsc::Sender<Job>,
    /// After the queue, whose closing ends them.
    _threads: Threads,
}

struct Job {
    sql: &'static str,
    parameters: Vec<Value>,
    limit: usize,
    reply: oneshot::Sender<rusqlite::Result<Vec<Vec<u8>>>>,
}

impl Readers {
    pub(super) fn start(path: &Path) -> Result<Self, Error> {
        let (queue, jobs) = mpsc::channel(QUEUE);
        let jobs = Arc::new(Mutex::new(jobs));
        let start = |_| {
            let (connection, jobs) = (file::open_to_read(path)?, jobs.clone());
            let thread = std::thread::Builder::new().name("sqlite-reader".into());
            thread.spawn(move || serve(&connection, &jobs)).map_err(|cause| file::failed(path, cause))
        };
        let count =
            std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, MAX_THREADS));
        Ok(Self { _threads: Threads((0..count).map(start).collect::<Result<_, _>>()?), queue })
    }

    /// The first column of up to `limit` rows.
    pub(super) async fn select(
        &self,
        sql: &'static str,
        parameters: Vec<Value>,
        limit: usize,
    ) -> Result<Vec<Vec<u8>>, BoxError> {
        const GONE: &str = "the store's reader has stopped";
        let (reply, rows) = oneshot::channel();
        self.queue.send(Job { sql, parameters, limit, reply }).await.map_err(|_| GONE)?;
        Ok(rows.await.map_err(|_| GONE)??)
    }
}

fn serve(connection: &Connection, jobs: &Mutex<mpsc::Receiver<Job>>) {
    let run = |sql| connection.prepare_cached(sql).and_then(|mut statement| statement.execute([]));
    let (mut batch, mut answers) = (Vec::new(), Vec::new());
    while lock(jobs).blocking_recv_many(&mut batch, BATCH) > 0 {
        // It only saves locking: without it, each lookup is a transaction of its own.
        let _ = run("BEGIN");
        let wanted = batch.drain(..).filter(|job| !job.reply.is_closed());
        answers.extend(wanted.map(|job| (select(connection, &job), job.reply)));
        let _ = run("ROLLBACK");
        answers.drain(..).for_each(|(rows, reply)| drop(reply.send(rows)));
    }
}

fn select(connection: &Connection, job: &Job) -> rusqlite::Result<Vec<Vec<u8>>> {
    let mut statement = connection.prepare_cached(job.sql)?;
    statement.query_map(params_from_iter(&job.parameters), |row| row.get(0))?.take(job.limit).collect()
}

struct Threads(Vec<JoinHandle<()>>);

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}
