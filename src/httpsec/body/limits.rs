//! The limits on the size and the pace of bodies, and the errors for passing them.

use std::path::PathBuf;
use std::time::Duration;

use crate::httpsec::{Error, ErrorKind};
use crate::support::stall::Stalled;

/// How much a layer holds, and how long it waits, for the bodies that it protects and verifies.
///
/// A sealed layer streams bodies and writes no file, so `max_total`, `max_memory` and `spool_dir`
/// have no meaning there.
#[derive(Clone, Debug)]
#[must_use]
pub struct BodyLimits {
    pub(super) max_size: u64,
    pub(super) max_total: u64,
    pub(super) memory_threshold: u64,
    pub(super) max_memory: u64,
    pub(super) stall_timeout: Duration,
    pub(super) spool_dir: Option<PathBuf>,
}

impl BodyLimits {
    /// The defaults.
    pub fn new() -> Self {
        Self {
            max_size: 1 << 30,
            max_total: 4 << 30,
            memory_threshold: 2 << 20,
            max_memory: 256 << 20,
            stall_timeout: Duration::from_secs(30),
            spool_dir: None,
        }
    }

    /// The largest body, in bytes before ciphering. The default is 1 GiB.
    ///
    /// When sealed, it applies to a body of known length and to
    /// [`Body::bytes`](super::Body::bytes). A stream has no limit.
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.max_size = bytes;
        self
    }

    /// The most that a layer and its clones hold at once, in memory and on disk. The default is 4
    /// GiB.
    ///
    /// A body that arrives as one piece of at most 64 KiB is not counted.
    pub fn max_total(mut self, bytes: u64) -> Self {
        self.max_total = bytes;
        self
    }

    /// The size past which a body goes to an unnamed temporary file. The default is 2 MiB.
    ///
    /// A body that arrives as one piece is in memory already, and stays there.
    ///
    /// When sealed, it is how much of an idempotent request a client keeps, to send it again.
    pub fn memory_threshold(mut self, bytes: u64) -> Self {
        self.memory_threshold = bytes;
        self
    }

    /// The total in memory past which bodies of any size go to files. The default is 256 MiB.
    pub fn max_memory(mut self, bytes: u64) -> Self {
        self.max_memory = bytes;
        self
    }

    /// How long each 16 KiB of a body may take, so that a trickle is no better than silence. The
    /// default is 30 s.
    ///
    /// A sealed stream may be silent for any time between its records.
    pub fn stall_timeout(mut self, timeout: Duration) -> Self {
        self.stall_timeout = timeout;
        self
    }

    /// Where temporary files are made. The default is [`std::env::temp_dir`].
    pub fn spool_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.spool_dir = Some(dir.into());
        self
    }
}

impl Default for BodyLimits {
    fn default() -> Self {
        Self::new()
    }
}

/// Fails if a body of `len` bytes is larger than `max_size`.
pub(super) fn check_size(len: u64, max_size: u64) -> Result<(), Error> {
    if len > max_size {
        return Err(Error::new(
            ErrorKind::TooLarge,
            format_args!("the body is over the limit of {max_size} bytes"),
        ));
    }
    Ok(())
}

/// The error for a body that outlasted [`BodyLimits::stall_timeout`].
pub(super) fn stall_error(stalled: Stalled) -> Error {
    Error::new(ErrorKind::Timeout, format_args!("the body {stalled}"))
}
