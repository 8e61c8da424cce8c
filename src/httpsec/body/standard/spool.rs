//! Holds a body in memory or in a temporary file, within a total for the layer.

use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use bytes::{Bytes, BytesMut};

use super::intake::Intake;
use crate::httpsec::body::limits::check_size;
use crate::httpsec::body::{Body, BodyLimits, Inner};
use crate::httpsec::{Error, ErrorKind};
use crate::support::task::{blocking, boxed_slow_path};

/// The most that is hashed or ciphered without giving other tasks a chance.
const SLICE: usize = 64 << 10;
/// Smaller pieces are copied together: each would keep a whole read buffer alive.
const SMALL_PIECE: usize = 4 << 10;
/// How much goes to or comes from a file at a time.
pub(super) const FILE_CHUNK: usize = 256 << 10;

/// A layer's limits, and what it holds now.
#[derive(Debug)]
pub(crate) struct Spooler {
    pub(crate) limits: BodyLimits,
    total: Arc<AtomicU64>,
    memory: Arc<AtomicU64>,
}

/// A complete body, which can be read more than once.
#[derive(Clone)]
pub(crate) enum Spool {
    Small(Bytes),
    Large(Arc<Stored>),
}

pub(crate) struct Stored {
    pub(super) len: u64,
    /// Empty if there is a file.
    pub(super) pieces: Vec<Bytes>,
    pub(super) file: Option<Mutex<File>>,
    _shares: [Share; 2],
}

impl Spool {
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Small(bytes) => bytes.len() as u64,
            Self::Large(stored) => stored.len,
        }
    }
}

impl Spooler {
    pub(crate) fn new(limits: BodyLimits) -> Self {
        Self {
            limits,
            total: Arc::default(),
            memory: Arc::default(),
        }
    }

    /// Reads `body` to its end, and keeps what `filter` makes of each piece. It is told which is
    /// the last.
    pub(super) async fn spool(
        &self,
        mut body: Body,
        padding: u64,
        mut filter: impl FnMut(Bytes, bool) -> Bytes + Send,
    ) -> Result<Spool, Error> {
        if let Inner::Whole(bytes) = &mut body.0
            && bytes.len() <= SLICE
        {
            check_size(
                (bytes.len() as u64).saturating_sub(padding),
                self.limits.max_size,
            )?;
            return Ok(Spool::Small(filter(std::mem::take(bytes), true)));
        }
        let mut intake = Intake::new(
            body,
            self.limits.max_size,
            padding,
            self.limits.stall_timeout,
        )?;
        let (first, is_last) = intake.next().await?;
        if is_last && first.len() <= SLICE {
            return Ok(Spool::Small(filter(first, true)));
        }
        boxed_slow_path(|| self.spool_large(intake, first, is_last, &mut filter)).await
    }

    async fn spool_large(
        &self,
        mut intake: Intake,
        mut piece: Bytes,
        mut is_last: bool,
        filter: &mut (dyn FnMut(Bytes, bool) -> Bytes + Send),
    ) -> Result<Spool, Error> {
        let mut writer = Writer::new(self, is_last);
        loop {
            let slice = piece.split_to(piece.len().min(SLICE));
            let is_done = is_last && piece.is_empty();
            writer.push(filter(slice, is_done)).await?;
            if is_done {
                return writer.finish().await;
            }
            tokio::task::coop::consume_budget().await;
            if piece.is_empty() {
                (piece, is_last) = intake.next().await?;
            }
        }
    }
}

struct Writer<'a> {
    limits: &'a BodyLimits,
    total: Share,
    memory: Share,
    stays_in_memory: bool,
    pieces: Vec<Bytes>,
    small: BytesMut,
    unwritten: usize,
    file: Option<File>,
}

impl<'a> Writer<'a> {
    fn new(spooler: &'a Spooler, stays_in_memory: bool) -> Self {
        let [total, memory] = [&spooler.total, &spooler.memory].map(|of| Share {
            of: of.clone(),
            bytes: 0,
        });
        let (pieces, small) = Default::default();
        Self {
            limits: &spooler.limits,
            total,
            memory,
            stays_in_memory,
            pieces,
            small,
            unwritten: 0,
            file: None,
        }
    }

    async fn push(&mut self, piece: Bytes) -> Result<(), Error> {
        let (len, limits) = (piece.len(), self.limits);
        if !self.total.grow(len, limits.max_total) {
            let message = format_args!(
                "the bodies being held are at their limit of {} bytes in all",
                limits.max_total
            );
            return Err(Error::new(ErrorKind::Overloaded, message));
        }
        self.unwritten += len;
        if len < SMALL_PIECE {
            self.small.extend_from_slice(&piece);
        } else {
            self.end_small();
            self.pieces.push(piece);
        }
        let must_write = match self.file {
            Some(_) => self.unwritten >= FILE_CHUNK,
            None if self.stays_in_memory => false,
            None => {
                self.total.bytes > limits.memory_threshold
                    || !self.memory.grow(len, limits.max_memory)
            }
        };
        if must_write {
            self.write().await
        } else {
            Ok(())
        }
    }

    fn end_small(&mut self) {
        if !self.small.is_empty() {
            self.pieces.push(self.small.split().freeze());
        }
    }

    async fn write(&mut self) -> Result<(), Error> {
        self.end_small();
        let (file, pieces) = (self.file.take(), std::mem::take(&mut self.pieces));
        let dir = self
            .limits
            .spool_dir
            .clone()
            .unwrap_or_else(std::env::temp_dir);
        let written = blocking(move || {
            let write = || {
                let mut file = file.map_or_else(|| tempfile::tempfile_in(&dir), Ok)?;
                pieces
                    .iter()
                    .try_for_each(|piece| file.write_all(piece))
                    .map(|()| file)
            };
            write().map_err(|error: io::Error| {
                let message = format_args!(
                    "the body could not be written to a temporary file in {}",
                    dir.display()
                );
                Error::new(ErrorKind::Storage, message).caused_by(error)
            })
        });
        self.file = Some(written.await?);
        self.unwritten = 0;
        self.memory.release();
        Ok(())
    }

    async fn finish(mut self) -> Result<Spool, Error> {
        if self.file.is_some() {
            self.write().await?;
        }
        self.end_small();
        let (len, file) = (self.total.bytes, self.file.map(Mutex::new));
        Ok(Spool::Large(Arc::new(Stored {
            len,
            pieces: self.pieces,
            file,
            _shares: [self.total, self.memory],
        })))
    }
}

/// One body's part of a total, given back when it is dropped.
struct Share {
    of: Arc<AtomicU64>,
    bytes: u64,
}

impl Share {
    fn grow(&mut self, by: usize, limit: u64) -> bool {
        let by = by as u64;
        let fits = self
            .of
            .fetch_update(Relaxed, Relaxed, |held| {
                held.checked_add(by).filter(|held| *held <= limit)
            })
            .is_ok();
        self.bytes += if fits { by } else { 0 };
        fits
    }

    fn release(&mut self) {
        self.of.fetch_sub(std::mem::take(&mut self.bytes), Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.release();
    }
}
