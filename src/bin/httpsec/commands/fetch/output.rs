//! Writes the response to standard output or to a file.

use std::cell::RefCell;
use std::fs::{self, File, Metadata};
use std::future::poll_fn;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::Response;
use tempfile::NamedTempFile;
use tower_httpsec::httpsec::{Body, UnauthenticatedBody};

use super::Args;
use super::stack::Stack;
use crate::options::limits::{BodyArgs, read_body};
use crate::terminal::{ControlFilter, plain};

/// The pieces of the body are gathered, and written once they have this many bytes.
const BATCH_SIZE: usize = 128 << 10;

pub(super) enum Output {
    /// Standard output. It has a filter if it is a terminal, unless `-o -` asks for the raw bytes.
    Stdout { filter: Option<ControlFilter> },
    /// A device or a pipe. It is written in place, since a rename would replace it.
    Direct { file: File, path: PathBuf },
    /// A temporary file beside `path`, which is renamed to `path` once the body is whole. If it is
    /// dropped before that, it is removed, and `path` stays as it was.
    Staged { file: NamedTempFile, path: PathBuf },
}

impl Output {
    /// The output for the value of `-o`, or standard output if there is none.
    pub(super) fn open(path: Option<&Path>) -> Result<Self> {
        match path {
            None => {
                let filter = io::stdout().is_terminal().then(ControlFilter::default);
                Ok(Self::Stdout { filter })
            }
            Some(path) if path == "-" => Ok(Self::Stdout { filter: None }),
            Some(path) => Self::open_file(path).with_context(|| cannot_write(path)),
        }
    }

    /// The output for `-O`. The name comes from a URL, so it must not lead out of the current
    /// folder: a symbolic link of that name is replaced, and not followed.
    pub(super) fn in_current_folder(name: &str) -> Result<Self> {
        let path = Path::new(name);
        ensure!(
            path.file_name().is_some_and(|whole| whole == name),
            "the URL has no file name for -O; give -o FILE"
        );
        let existing = fs::symlink_metadata(path).ok();
        ensure!(
            !existing.as_ref().is_some_and(Metadata::is_dir),
            "cannot write {name}: it is a folder"
        );

        let replaced_file = existing.filter(Metadata::is_file);
        std::path::absolute(path)
            .and_then(|absolute| Self::stage(absolute, replaced_file))
            .with_context(|| cannot_write(path))
    }

    fn open_file(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        if let Some(existing) = &existing
            && !existing.is_file()
        {
            return Ok(Self::Direct {
                file: File::options().write(true).open(path)?,
                path: path.to_owned(),
            });
        }

        // The user chose this path, so a symbolic link is followed, and its target is replaced.
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        Self::stage(target, existing)
    }

    /// Makes the temporary file for `path`, with the permissions of the file that it will replace.
    fn stage(path: PathBuf, replaced_file: Option<Metadata>) -> io::Result<Self> {
        // It is created as any new file is, so that the umask sets its mode.
        let folder = path.parent().unwrap_or(&path);
        let file = tempfile::Builder::new()
            .prefix(".httpsec-")
            .make_in(folder, |path| File::create_new(path))?;
        if let Some(replaced) = replaced_file {
            file.as_file().set_permissions(replaced.permissions())?;
        }
        Ok(Self::Staged { file, path })
    }

    /// Whether what is written can be taken back.
    pub(super) fn is_staged(&self) -> bool {
        matches!(self, Self::Staged { .. })
    }

    /// Writes `heads` and then the body of `response`, and puts a staged file in its place.
    pub(super) async fn write(
        mut self,
        heads: Option<&str>,
        response: Response<Body>,
        args: &Args,
        stack: &Stack,
    ) -> Result<()> {
        let (head, body) = response.into_parts();
        // The body may go to the terminal on which the bar is drawn.
        if !self.is_staged() {
            stack.progress.hide();
        }
        if head.extensions.get::<UnauthenticatedBody>().is_some() {
            tracing::warn!("the body is a stream, and is NOT authenticated");
        }

        if let Some(heads) = heads {
            self.write_all(heads.as_bytes())?;
        }
        self.copy(body, &args.requester.bodies, stack).await?;
        self.commit()
    }

    /// Writes the body. Pieces that are ready together are written together, but none waits for a
    /// later one, so that a slow stream is shown as it comes.
    async fn copy(&mut self, body: Body, limits: &BodyArgs, stack: &Stack) -> Result<()> {
        // The reader's callback fills the batch, and `poll_fn` below flushes it between polls.
        let batch = RefCell::new(Batch {
            output: self,
            unwritten: Vec::new(),
        });
        let take = |piece: &[u8]| {
            stack.trace.facts().received += piece.len() as u64;
            batch.borrow_mut().push(piece)
        };
        let mut reading = pin!(async {
            if stack.is_sealed() {
                // The layer times each record, and a stream may be quiet between records for any
                // time.
                read_body(body, Duration::MAX, limits.max_body_size, take).await
            } else {
                limits.read(body, take).await
            }
        });

        poll_fn(|cx| {
            let polled = reading.as_mut().poll(cx);
            // The body has paused, ended or failed. In each case what came before is written.
            let flushed = batch.borrow_mut().flush();
            match polled {
                Poll::Ready(read) => Poll::Ready(read.and(flushed)),
                Poll::Pending if flushed.is_err() => Poll::Ready(flushed),
                Poll::Pending => Poll::Pending,
            }
        })
        .await
    }

    fn write_all(&mut self, bytes: &[u8]) -> Result<()> {
        let (file, path) = match self {
            Self::Stdout { filter } => {
                let written = match filter {
                    Some(filter) => write_to_stdout(&filter.apply(bytes)),
                    None => write_to_stdout(bytes),
                };
                return written.context("cannot write to standard output");
            }
            Self::Direct { file, path } => (file, path),
            Self::Staged { file, path } => (file.as_file_mut(), path),
        };
        file.write_all(bytes).with_context(|| cannot_write(path))
    }

    /// Renames a staged file to its target, once all of it is on the disk.
    fn commit(self) -> Result<()> {
        let Self::Staged { file, path } = self else {
            return Ok(());
        };
        let context = || cannot_write(&path);
        file.as_file().sync_all().with_context(context)?;
        file.persist(&path)
            .map_err(io::Error::from)
            .with_context(context)?;
        Ok(())
    }
}

/// Gathers small pieces of a body, so that each does not cost a system call.
struct Batch<'a> {
    output: &'a mut Output,
    unwritten: Vec<u8>,
}

impl Batch<'_> {
    fn push(&mut self, piece: &[u8]) -> Result<()> {
        self.unwritten.extend_from_slice(piece);
        if self.unwritten.len() >= BATCH_SIZE {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        // The bytes are dropped even if the write fails, so that none is written twice.
        let written = self.output.write_all(&self.unwritten);
        self.unwritten.clear();
        written
    }
}

fn write_to_stdout(bytes: &[u8]) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes)?;
    stdout.flush()
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// The status line and the headers as `-i` writes them, with the empty line after them.
pub(super) fn format_head(response: &Response<Body>) -> String {
    let mut text = format!("{:?} {}\r\n", response.version(), response.status());
    for (name, value) in response.headers() {
        let value = plain(&String::from_utf8_lossy(value.as_bytes()));
        text += &format!("{name}: {value}\r\n");
    }
    text + "\r\n"
}
