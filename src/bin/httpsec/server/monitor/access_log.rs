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

use super::visit::Summary;

/// Lines that may wait. A log that falls further behind loses lines, and holds up no request.
const BACKLOG: usize = 16_384;
/// Of a method or a path, which strangers choose.
const MAX_TEXT_LEN: usize = 1024;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct AccessLog {
    queue: mpsc::Sender<Message>,
    shared: Arc<Shared>,
}

enum Message {
    Line(String),
    Flush(oneshot::Sender<()>),
}

struct Shared {
    path: PathBuf,
    must_reopen: AtomicBool,
    lost: AtomicU64,
}

impl AccessLog {
    /// `-` is standard output.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let shared = Arc::new(Shared {
            path: path.to_owned(),
            must_reopen: false.into(),
            lost: 0.into(),
        });
        let (output, (queue, messages)) = (shared.open()?, mpsc::channel(BACKLOG));
        let writer = shared.clone();
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || writer.drain(messages, output))?;
        Ok(Self { queue, shared })
    }

    pub(super) fn write(&self, record: &Summary) {
        if self.queue.try_send(Message::Line(line(record))).is_err()
            && self.shared.lost.fetch_add(1, Relaxed) == 0
        {
            tracing::warn!("the access log is not keeping up, and loses lines");
        }
    }

    pub(super) fn reopen(&self) {
        self.shared.must_reopen.store(true, Relaxed);
    }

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
    fn open(&self) -> Result<Box<dyn Write + Send>> {
        if self.path == Path::new("-") {
            return Ok(Box::new(io::stdout()));
        }
        let file = OpenOptions::new()
            .create(true)
            .append(true)
            .open(&self.path);
        Ok(Box::new(file.with_context(|| {
            format!("cannot open the access log {}", self.path.display())
        })?))
    }

    fn drain(&self, mut messages: mpsc::Receiver<Message>, mut output: Box<dyn Write + Send>) {
        let (mut batch, mut is_failing) = (Vec::new(), false);
        while messages.blocking_recv_many(&mut batch, 1024) > 0 {
            if self.must_reopen.swap(false, Relaxed) {
                match self.open() {
                    Ok(reopened) => output = reopened,
                    Err(error) => tracing::error!("{error:#}"),
                }
            }
            let (mut text, mut waiting) = (String::new(), Vec::new());
            for message in batch.drain(..) {
                match message {
                    Message::Line(line) => text.extend([&line, "\n"]),
                    Message::Flush(done) => waiting.push(done),
                }
            }
            let written = output.write_all(text.as_bytes());
            if let (Err(error), false) = (
                &written,
                std::mem::replace(&mut is_failing, written.is_err()),
            ) {
                tracing::error!("cannot write the access log: {error}");
            }
            if let lost @ 1.. = self.lost.swap(0, Relaxed) {
                tracing::warn!("the access log lost {lost} lines");
            }
            // Hanging up is the answer.
            drop(waiting);
        }
    }
}

/// It has no query and no header, where secrets are.
fn line(
    Summary {
        remote,
        method,
        uri,
        status,
        duration,
        peer,
        refusal,
    }: &Summary,
) -> String {
    let mut time = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    let [method, path] =
        [method.as_str(), uri.path()].map(|text| &text[..text.floor_char_boundary(MAX_TEXT_LEN)]);
    let line = serde_json::json!({
        "time": time,
        "remote": remote.map(|remote| remote.to_string()),
        "method": method,
        "path": path,
        "status": status,
        "duration_ms": duration.as_micros() as f64 / 1e3,
        "peer": peer.as_ref().map(|peer| peer.id().as_str()),
        "refusal": refusal.as_ref().map(|refusal| refusal.0.as_str()),
    });
    line.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_backlog_loses_lines_and_a_long_path_is_cut() {
        let (queue, mut messages) = mpsc::channel(2);
        let shared = Arc::new(Shared {
            path: "-".into(),
            must_reopen: false.into(),
            lost: 0.into(),
        });
        let record = Summary {
            remote: None,
            method: http::Method::GET,
            uri: format!("/{}", "é".repeat(MAX_TEXT_LEN)).parse().unwrap(),
            status: 200,
            duration: Duration::ZERO,
            peer: None,
            refusal: None,
        };
        let log = AccessLog { queue, shared };
        (0..5).for_each(|_| log.write(&record));
        assert_eq!(log.shared.lost.load(Relaxed), 3);
        let Ok(Message::Line(line)) = messages.try_recv() else {
            panic!("nothing was queued")
        };
        assert!(line.contains(&format!("\"/{}\"", "é".repeat(MAX_TEXT_LEN / 2 - 1))));
    }
}
