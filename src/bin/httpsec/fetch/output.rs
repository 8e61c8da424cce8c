//! Where the response goes.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use http::Response;
use http::response::Parts;
use tempfile::NamedTempFile;
use tower_httpsec::httpsec::{Body, UnauthenticatedBody};

use super::Args;
use super::progress::Progress;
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
            None => Ok(Self::Stdout(io::stdout().is_terminal().then(ControlFilter::default))),
            Some(path) if path == "-" => Ok(Self::Stdout(None)),
            Some(path) => Self::open_file(path).with_context(|| format!("cannot write {}", path.display())),
        }
    }

    fn open_file(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return Ok(Self::Direct(File::options().write(true).open(path)?, path.to_owned()));
        }
        // Through a symbolic link, and not over it.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        // Opened as any new file is, so that the umask sets its mode.
        let staged = tempfile::Builder::new()
            .prefix(".httpsec-")
            .make_in(path.parent().unwrap_or(&path), |path| File::create_new(path))?;
        existing.map(|existing| staged.as_file().set_permissions(existing.permissions())).transpose()?;
        Ok(Self::Staged(staged, path))
    }

    /// Whether what is written can be taken back.
    pub(super) fn is_staged(&self) -> bool {
        matches!(self, Self::Staged(..))
    }

    pub(super) async fn write(
        mut self,
        response: Response<Body>,
        args: &Args,
        progress: &Progress,
    ) -> Result<()> {
        let (head, body) = response.into_parts();
        if !self.is_staged() {
            progress.hide();
        }
        if head.extensions.get::<UnauthenticatedBody>().is_some() {
            tracing::warn!("the body is a stream, and is NOT authenticated");
        }
        if args.include || args.request.head {
            self.write_all(format_head(&head).as_bytes())?;
        }
        args.requester.bodies.read(body, |piece| self.write_all(piece)).await?;
        let Self::Staged(file, path) = self else { return Ok(()) };
        let commit = || file.as_file().sync_all().and_then(|()| Ok(file.persist(&path).map(drop)?));
        commit().with_context(|| format!("cannot write {}", path.display()))
    }

    fn write_all(&mut self, bytes: &[u8]) -> Result<()> {
        let (file, path) = match self {
            Self::Direct(file, path) => (file, path),
            Self::Staged(file, path) => (file.as_file_mut(), path),
            Self::Stdout(filter) => {
                let filtered = filter.as_mut().map(|filter| filter.apply(bytes));
                let mut stdout = io::stdout().lock();
                let written =
                    stdout.write_all(filtered.as_deref().unwrap_or(bytes)).and_then(|()| stdout.flush());
                return written.context("cannot write to standard output");
            }
        };
        file.write_all(bytes).with_context(|| format!("cannot write {}", path.display()))
    }
}

fn format_head(head: &Parts) -> String {
    let lines = head
        .headers
        .iter()
        .map(|(name, value)| format!("{name}: {}\r\n", plain(&String::from_utf8_lossy(value.as_bytes()))));
    format!("{:?} {}\r\n{}\r\n", head.version, head.status, lines.collect::<String>())
}
