//! Holds a whole body, in memory or in an unnamed temporary file, to be read later.
//!
//! A [`SpoolWriter`] collects the pieces, and its owner decides when they move to disk. The result
//! is a [`Spooled`], which any number of [`SpoolReader`]s can read from its start.

use std::fs::File;
use std::sync::Mutex;

use bytes::Bytes;

mod reader;
mod writer;

pub(crate) use reader::SpoolReader;
pub(crate) use writer::{SpoolWriter, WriteError};

/// How many bytes go to a file, or come from it, at a time. Each transfer is a trip to another
/// thread.
const FILE_CHUNK: usize = 256 << 10;

/// All the bytes of a body. The system deletes its file, if it has one, when it is dropped.
pub(crate) struct Spooled {
    len: u64,
    storage: Storage,
}

enum Storage {
    /// No piece is empty.
    Memory(Vec<Bytes>),
    /// Readers share the file's position, so each seeks and reads under the lock.
    File(Mutex<File>),
}

impl Spooled {
    pub(crate) fn len(&self) -> u64 {
        self.len
    }
}
