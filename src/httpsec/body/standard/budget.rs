//! Counts the bytes that a layer holds for all its bodies together.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A limit in bytes that all the bodies of a layer share.
#[derive(Clone, Debug)]
pub(super) struct Budget {
    limit: u64,
    /// The sum of all the shares that are alive. It never exceeds `limit`.
    used: Arc<AtomicU64>,
}

impl Budget {
    pub(super) fn new(limit: u64) -> Self {
        Self {
            limit,
            used: Arc::default(),
        }
    }

    /// A share for one body, with no bytes yet.
    pub(super) fn new_share(&self) -> Share {
        Share {
            budget: self.clone(),
            bytes: 0,
        }
    }
}

/// One body's part of a [`Budget`]. Dropping it gives the bytes back.
pub(super) struct Share {
    budget: Budget,
    bytes: u64,
}

impl Share {
    /// Takes `bytes` more if the budget has room for them, and says whether it had.
    pub(super) fn try_grow(&mut self, bytes: u64) -> bool {
        let Budget { limit, used } = &self.budget;
        let add = |used: u64| used.checked_add(bytes).filter(|sum| sum <= limit);
        let fits = used.fetch_update(Relaxed, Relaxed, add).is_ok();
        if fits {
            self.bytes += bytes;
        }
        fits
    }

    /// Gives all the bytes back.
    pub(super) fn release(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
        self.bytes = 0;
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.release();
    }
}
