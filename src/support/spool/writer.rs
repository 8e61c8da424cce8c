//! Fills a spool.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use bytes::{Bytes, BytesMut};

use super::{FILE_CHUNK, Spooled, Storage};
use crate::support::task::blocking;

/// Pieces below this size are copied together, since each would keep a whole read buffer alive.
const SMALL_PIECE: usize = 4 << 10;

/// Collects a body's pieces. They stay in memory until [`move_to_disk`](Self::move_to_disk) is
/// called, and from then on all of them go to the file.
pub(crate) struct SpoolWriter<'a> {
    /// Where the file is made. `None` is the system's folder for temporary files.
    dir: Option<&'a Path>,
    /// How many bytes have been pushed in all.
    len: u64,
    /// The bytes in memory, which follow those in the file.
    pieces: Vec<Bytes>,
    /// The latest small pieces, copied together. They follow `pieces`.
    small_pieces: BytesMut,
    /// How many bytes `pieces` and `small_pieces` hold.
    len_in_memory: usize,
    file: Option<File>,
}

/// The temporary file could not be made or written.
pub(crate) struct WriteError {
    pub(crate) dir: PathBuf,
    pub(crate) cause: io::Error,
}

impl<'a> SpoolWriter<'a> {
    pub(crate) fn new(dir: Option<&'a Path>) -> Self {
        Self {
            dir,
            len: 0,
            pieces: Vec::new(),
            small_pieces: BytesMut::new(),
            len_in_memory: 0,
            file: None,
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        self.file.is_some()
    }

    /// Appends a piece to the body.
    pub(crate) async fn push(&mut self, piece: Bytes) -> Result<(), WriteError> {
        self.len += piece.len() as u64;
        self.len_in_memory += piece.len();
        if piece.len() < SMALL_PIECE {
            self.small_pieces.extend_from_slice(&piece);
        } else {
            self.join_small_pieces();
            self.pieces.push(piece);
        }

        if self.is_on_disk() && self.len_in_memory >= FILE_CHUNK {
            self.move_to_disk().await?;
        }
        Ok(())
    }

    /// Writes all that is in memory to the file, which it makes if there is none yet.
    pub(crate) async fn move_to_disk(&mut self) -> Result<(), WriteError> {
        self.join_small_pieces();
        let pieces = std::mem::take(&mut self.pieces);
        let file = self.file.take();
        let dir = self.dir.map_or_else(std::env::temp_dir, Path::to_owned);

        let write = move || append(file, &dir, &pieces).map_err(|cause| WriteError { dir, cause });
        self.file = Some(blocking(write).await?);
        self.len_in_memory = 0;
        Ok(())
    }

    /// Ends the body.
    pub(crate) async fn finish(mut self) -> Result<Spooled, WriteError> {
        if self.is_on_disk() {
            self.move_to_disk().await?;
        }
        self.join_small_pieces();
        let storage = match self.file {
            Some(file) => Storage::File(Mutex::new(file)),
            None => Storage::Memory(self.pieces),
        };
        Ok(Spooled {
            len: self.len,
            storage,
        })
    }

    /// Makes one piece of the small ones, so that a later piece can follow them.
    fn join_small_pieces(&mut self) {
        if !self.small_pieces.is_empty() {
            self.pieces.push(self.small_pieces.split().freeze());
        }
    }
}

/// Writes `pieces` to `file`, or to a new file in `dir`. It blocks.
fn append(file: Option<File>, dir: &Path, pieces: &[Bytes]) -> io::Result<File> {
    let mut file = match file {
        Some(file) => file,
        None => tempfile::tempfile_in(dir)?,
    };
    for piece in pieces {
        file.write_all(piece)?;
    }
    Ok(file)
}
