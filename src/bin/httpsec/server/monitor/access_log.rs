//! A JSON line for each request, written off the threads that serve.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

use super::visit::{Refusal, Summary};

/// How many lines may wait to be written. A log that falls further behind loses lines, so that it
/// never holds up a request.
const BACKLOG: usize = 16_384;

/// How many queued messages go into one write.
const BATCH_SIZE: usize = 1024;

/// How many bytes of a method or a path are logged. Strangers choose them, so they need a bound.
const MAX_TEXT_LEN: usize = 1024;

/// How long the process waits for the log at its exit, in case the output is blocked.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// Queues lines for a writer thread, which alone touches the output.
pub(super) struct AccessLog {
    queue: mpsc::Sender<Message>,
    shared: Arc<Shared>,
}

/// What the writer thread is sent.
enum Message {
    Line(String),
    /// The writer drops this sender once it has written the lines that were queued before it.
    Flush(oneshot::Sender<()>),
}

/// The state that the log shares with its writer thread.
struct Shared {
    /// The log's file, or `-` for standard output.
    path: PathBuf,
    /// Asks the writer to open the file again before its next write.
    must_reopen: AtomicBool,
    /// The lines that found the queue full since the writer last reported a loss.
    lost_lines: AtomicU64,
}

impl AccessLog {
    /// Opens `path`, or standard output for `-`, and starts the writer thread.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let shared = Arc::new(Shared::new(path));
        let output = shared.open_output()?;
        let (queue, messages) = mpsc::channel(BACKLOG);

        let writer = shared.clone();
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || writer.run_writer(messages, output))?;
        Ok(Self { queue, shared })
    }

    /// Queues the line for a request. It never waits.
    pub(super) fn write(&self, summary: &Summary) {
        let message = Message::Line(json_line(summary));
        if self.queue.try_send(message).is_ok() {
            return;
        }

        // The writer reports the total, but it may be stuck, so the first loss is reported here.
        let lost_before = self.shared.lost_lines.fetch_add(1, Relaxed);
        if lost_before == 0 {
            tracing::warn!("the access log is not keeping up, and loses lines");
        }
    }

    /// Has the file opened again before the next write, to follow a rotation.
    pub(super) fn reopen(&self) {
        self.shared.must_reopen.store(true, Relaxed);
    }

    /// Waits until the queued lines have been written, for [`FLUSH_TIMEOUT`] at most.
    pub(super) async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        let flush = async {
            let _ = self.queue.send(Message::Flush(done)).await;
            flushed.await
        };
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, flush).await;
    }
}

impl Shared {
    fn new(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            must_reopen: AtomicBool::new(false),
            lost_lines: AtomicU64::new(0),
        }
    }

    fn open_output(&self) -> Result<Box<dyn Write + Send>> {
        if self.path == Path::new("-") {
            return Ok(Box::new(io::stdout()));
        }
        let file = OpenOptions::new()
            .create(true)
            .append(true)
            .open(&self.path)
            .with_context(|| format!("cannot open the access log {}", self.path.display()))?;
        Ok(Box::new(file))
    }

    /// The writer thread's loop, which writes the queued lines in batches.
    fn run_writer(&self, mut messages: mpsc::Receiver<Message>, mut output: Box<dyn Write + Send>) {
        let mut batch = Vec::new();
        let mut was_failing = false;
        while messages.blocking_recv_many(&mut batch, BATCH_SIZE) > 0 {
            if self.must_reopen.swap(false, Relaxed) {
                match self.open_output() {
                    Ok(reopened) => output = reopened,
                    Err(error) => tracing::error!("{error:#}"),
                }
            }

            let mut text = String::new();
            let mut flushes = Vec::new();
            for message in batch.drain(..) {
                match message {
                    Message::Line(line) => text.extend([&line, "\n"]),
                    Message::Flush(done) => flushes.push(done),
                }
            }

            // Only the first of a run of failures is logged.
            let written = output.write_all(text.as_bytes());
            if let Err(error) = &written
                && !was_failing
            {
                tracing::error!("cannot write the access log: {error}");
            }
            was_failing = written.is_err();

            let lost = self.lost_lines.swap(0, Relaxed);
            if lost > 0 {
                tracing::warn!("the access log lost {lost} lines");
            }

            // Dropping the senders wakes the callers of `flush`.
            drop(flushes);
        }
    }
}

/// The line for a request. It leaves out the query and the headers, which may hold secrets.
fn json_line(summary: &Summary) -> String {
    let mut time = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));

    let line = serde_json::json!({
        "time": time,
        "remote": summary.remote.map(|remote| remote.to_string()),
        "method": truncate(summary.method.as_str()),
        "path": truncate(summary.uri.path()),
        "status": summary.status,
        "duration_ms": summary.duration.as_micros() as f64 / 1e3,
        "peer": summary.peer.as_ref().map(|peer| peer.id().as_str()),
        "refusal": summary.refusal.as_ref().map(|Refusal(kind)| kind.as_str()),
    });
    line.to_string()
}

fn truncate(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT_LEN)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_backlog_loses_lines_and_a_long_path_is_cut() {
        let (queue, mut messages) = mpsc::channel(2);
        let shared = Arc::new(Shared::new(Path::new("-")));
        let summary = Summary {
            remote: None,
            method: http::Method::GET,
            uri: format!("/{}", "é".repeat(MAX_TEXT_LEN)).parse().unwrap(),
            status: 200,
            duration: Duration::ZERO,
            peer: None,
            refusal: None,
        };
        let log = AccessLog { queue, shared };
        for _ in 0..5 {
            log.write(&summary);
        }
        assert_eq!(log.shared.lost_lines.load(Relaxed), 3);
        let Ok(Message::Line(line)) = messages.try_recv() else {
            panic!("nothing was queued")
        };
        assert!(line.contains(&format!("\"/{}\"", "é".repeat(MAX_TEXT_LEN / 2 - 1))));
    }
}
