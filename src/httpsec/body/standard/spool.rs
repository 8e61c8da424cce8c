//! Holds a body in memory or in a temporary file, within the limits of its layer.

use std::sync::Arc;

use bytes::Bytes;

use super::budget::{Budget, Share};
use super::intake::{Intake, Piece};
use crate::httpsec::body::limits::check_size;
use crate::httpsec::body::{Body, BodyLimits, Inner};
use crate::httpsec::{Error, ErrorKind};
use crate::support::spool::{SpoolWriter, Spooled, WriteError};
use crate::support::task::boxed_slow_path;

/// The most that is hashed or ciphered without giving other tasks a chance. A body of one piece up
/// to this size is [small](Spool::Small).
const MAX_SLICE: usize = 64 << 10;

/// Holds the bodies of one layer and its clones, and counts what they take together.
#[derive(Debug)]
pub(crate) struct Spooler {
    pub(super) limits: BodyLimits,
    /// The bytes in memory and on disk. A body that does not fit is refused.
    total: Budget,
    /// The bytes in memory. A body that does not fit goes to disk.
    memory: Budget,
}

/// A complete body, which can be read more than once.
#[derive(Clone)]
pub(crate) enum Spool {
    /// A body that came as one short piece. It is in memory already, so no budget counts it.
    Small(Bytes),
    Large(LargeSpool),
}

/// A body that counts against the spooler's budgets for as long as a clone of this is alive.
#[derive(Clone)]
pub(crate) struct LargeSpool {
    pub(super) spooled: Arc<Spooled>,
    _shares: Arc<[Share; 2]>,
}

impl Spool {
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Small(bytes) => bytes.len() as u64,
            Self::Large(large) => large.spooled.len(),
        }
    }
}

impl Spooler {
    pub(crate) fn new(limits: BodyLimits) -> Self {
        Self {
            total: Budget::new(limits.max_total),
            memory: Budget::new(limits.max_memory),
            limits,
        }
    }

    /// Reads `body` to its end, and keeps the bytes that `transform` makes of each piece.
    ///
    /// `padding` is how many bytes ciphering may have added, which the size limit does not count.
    pub(super) async fn spool(
        &self,
        mut body: Body,
        padding: u64,
        mut transform: impl FnMut(Piece) -> Bytes + Send,
    ) -> Result<Spool, Error> {
        // A short body that is whole in memory needs no intake, which saves about 3% of a small
        // exchange.
        if let Inner::Whole(bytes) = &mut body.0
            && bytes.len() <= MAX_SLICE
        {
            let len = (bytes.len() as u64).saturating_sub(padding);
            check_size(len, self.limits.max_size)?;
            let whole = Piece {
                bytes: std::mem::take(bytes),
                is_last: true,
            };
            return Ok(Spool::Small(transform(whole)));
        }

        let mut intake = Intake::new(body, padding, &self.limits)?;
        let first = intake.next().await?;
        if first.is_last && first.bytes.len() <= MAX_SLICE {
            return Ok(Spool::Small(transform(first)));
        }
        boxed_slow_path(|| self.spool_large(intake, first, &mut transform)).await
    }

    /// Goes on from the first `piece` of a body that is not small.
    async fn spool_large(
        &self,
        mut intake: Intake,
        mut piece: Piece,
        transform: &mut (dyn FnMut(Piece) -> Bytes + Send),
    ) -> Result<Spool, Error> {
        let mut writer = BudgetedWriter {
            writer: SpoolWriter::new(self.limits.spool_dir.as_deref()),
            limits: &self.limits,
            total: self.total.new_share(),
            memory: self.memory.new_share(),
            came_in_one_piece: piece.is_last,
        };
        loop {
            let slice = piece.take_slice(MAX_SLICE);
            let is_done = slice.is_last;
            writer.push(transform(slice)).await?;
            if is_done {
                return writer.finish().await;
            }

            tokio::task::coop::consume_budget().await;
            if piece.bytes.is_empty() {
                piece = intake.next().await?;
            }
        }
    }
}

/// Fills the spool of one large body, and charges it to the spooler's budgets.
struct BudgetedWriter<'a> {
    writer: SpoolWriter<'a>,
    limits: &'a BodyLimits,
    total: Share,
    memory: Share,
    /// Such a body is all in memory already, so writing it to disk would gain nothing.
    came_in_one_piece: bool,
}

impl BudgetedWriter<'_> {
    async fn push(&mut self, piece: Bytes) -> Result<(), Error> {
        let len = piece.len() as u64;
        if !self.total.try_grow(len) {
            let limit = self.limits.max_total;
            let message =
                format_args!("the bodies being held are at their limit of {limit} bytes in all");
            return Err(Error::new(ErrorKind::Overloaded, message));
        }
        self.writer.push(piece).await.map_err(unwritable)?;
        if self.came_in_one_piece || self.writer.is_on_disk() {
            return Ok(());
        }

        let fits_in_memory =
            self.writer.len() <= self.limits.memory_threshold && self.memory.try_grow(len);
        if !fits_in_memory {
            self.writer.move_to_disk().await.map_err(unwritable)?;
            self.memory.release();
        }
        Ok(())
    }

    async fn finish(self) -> Result<Spool, Error> {
        let spooled = self.writer.finish().await.map_err(unwritable)?;
        Ok(Spool::Large(LargeSpool {
            spooled: Arc::new(spooled),
            _shares: Arc::new([self.total, self.memory]),
        }))
    }
}

fn unwritable(error: WriteError) -> Error {
    let dir = error.dir.display();
    let message = format_args!("the body could not be written to a temporary file in {dir}");
    Error::new(ErrorKind::Storage, message).caused_by(error.cause)
}
