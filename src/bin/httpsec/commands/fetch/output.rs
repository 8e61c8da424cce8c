//! Where the response goes.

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

pub(super) enum Output {
    /// With a filter if it is a terminal, unless `-o -` insists.
    Stdout(Option<ControlFilter>),
    /// A device or a pipe, which a rename would replace.
    Direct(File, PathBuf),
    /// Takes the target's place once it is whole.
    Staged(NamedTempFile, PathBuf),
}

impl Output {
    pub(super) fn open(path: Option<&Path>) -> Result<Self> {
        match path {
            None => Ok(Self::Stdout(
                io::stdout().is_terminal().then(ControlFilter::default),
            )),
            Some(path) if path == "-" => Ok(Self::Stdout(None)),
            Some(path) => {
                Self::open_file(path).with_context(|| format!("cannot write {}", path.display()))
            }
        }
    }

    /// A file of the current folder. Whatever has that name is replaced, and a symbolic link is not
    /// followed.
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
        let staged = std::path::absolute(path)
            .and_then(|path| Self::stage(path, existing.filter(Metadata::is_file)));
        staged.with_context(|| format!("cannot write {name}"))
    }

    fn open_file(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        if existing
            .as_ref()
            .is_some_and(|existing| !existing.is_file())
        {
            return Ok(Self::Direct(
                File::options().write(true).open(path)?,
                path.to_owned(),
            ));
        }
        // Through a symbolic link, and not over it.
        Self::stage(
            fs::canonicalize(path).or_else(|_| std::path::absolute(path))?,
            existing,
        )
    }

    fn stage(path: PathBuf, existing: Option<Metadata>) -> io::Result<Self> {
        // Opened as any new file is, so that the umask sets its mode.
        let staged = tempfile::Builder::new()
            .prefix(".httpsec-")
            .make_in(path.parent().unwrap_or(&path), |path| {
                File::create_new(path)
            })?;
        existing
            .map(|existing| staged.as_file().set_permissions(existing.permissions()))
            .transpose()?;
        Ok(Self::Staged(staged, path))
    }

    /// Whether what is written can be taken back.
    pub(super) fn is_staged(&self) -> bool {
        matches!(self, Self::Staged(..))
    }

    pub(super) async fn write(
        mut self,
        heads: Option<&str>,
        response: Response<Body>,
        args: &Args,
        stack: &Stack,
    ) -> Result<()> {
        let (head, body) = response.into_parts();
        if !self.is_staged() {
            stack.progress.hide();
        }
        if head.extensions.get::<UnauthenticatedBody>().is_some() {
            tracing::warn!("the body is a stream, and is NOT authenticated");
        }
        heads
            .map(|heads| self.write_all(heads.as_bytes()))
            .transpose()?;
        self.copy(body, &args.requester.bodies, stack).await?;
        let Self::Staged(file, path) = self else {
            return Ok(());
        };
        let commit = || {
            file.as_file()
                .sync_all()
                .and_then(|()| Ok(file.persist(&path).map(drop)?))
        };
        commit().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Pieces that are ready together are written together, and none waits for a later one.
    async fn copy(&mut self, body: Body, limits: &BodyArgs, stack: &Stack) -> Result<()> {
        let state = RefCell::new((self, Vec::new()));
        let write = |piece: &[u8], batch_len| {
            let (output, batch) = &mut *state.borrow_mut();
            stack.trace.facts().received += piece.len() as u64;
            batch.extend_from_slice(piece);
            if batch.len() >= batch_len {
                let written = output.write_all(batch);
                batch.clear();
                return written;
            }
            Ok(())
        };
        let take = |piece: &[u8]| write(piece, 128 << 10);
        let mut reading = pin!(async {
            match stack.is_sealed() {
                // The layer times each record, and a stream may be quiet between them for as long
                // as it likes.
                true => read_body(body, Duration::MAX, limits.max_body_size, take).await,
                false => limits.read(body, take).await,
            }
        });
        poll_fn(|cx| match reading.as_mut().poll(cx) {
            Poll::Ready(read) => Poll::Ready(read.and(write(&[], 1))),
            Poll::Pending => {
                write(&[], 1).map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending)
            }
        })
        .await
    }

    fn write_all(&mut self, bytes: &[u8]) -> Result<()> {
        let (file, path) = match self {
            Self::Direct(file, path) => (file, path),
            Self::Staged(file, path) => (file.as_file_mut(), path),
            Self::Stdout(filter) => {
                let filtered = filter.as_mut().map(|filter| filter.apply(bytes));
                let mut stdout = io::stdout().lock();
                let written = stdout
                    .write_all(filtered.as_deref().unwrap_or(bytes))
                    .and_then(|()| stdout.flush());
                return written.context("cannot write to standard output");
            }
        };
        file.write_all(bytes)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

pub(super) fn format_head(response: &Response<Body>) -> String {
    let lines = response.headers().iter().map(|(name, value)| {
        format!(
            "{name}: {}\r\n",
            plain(&String::from_utf8_lossy(value.as_bytes()))
        )
    });
    format!(
        "{:?} {}\r\n{}\r\n",
        response.version(),
        response.status(),
        lines.collect::<String>()
    )
}
