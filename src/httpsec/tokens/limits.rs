//! The limits that every built-in store applies.

use std::time::Duration;

/// Ten years. A longer setting is cut to this, so that adding it to a time cannot overflow.
pub(crate) const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// The bytes of one *place*, the unit of a store's capacity. A working token takes as many places
/// as its size needs, which for an ordinary token is one. `redis/tokens.lua` has the same number.
pub(super) const PLACE_SIZE: usize = 4 << 10;

/// How many tokens a store keeps, and for how long.
///
/// A token is *unused* until its first valid request, and *working* from then on. Anyone can have
/// unused tokens made, so they have a quota and a lifetime of their own, and never push out a
/// working token.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct TokenLimits {
    pub(super) capacity: usize,
    pub(super) idle_timeout: Duration,
    pub(super) max_age: Duration,
    pub(super) unused_capacity: usize,
    pub(super) unused_timeout: Duration,
}

impl TokenLimits {
    /// The defaults.
    pub fn new() -> Self {
        Self {
            capacity: 100_000,
            idle_timeout: Duration::from_secs(600),
            max_age: Duration::from_secs(12 * 3600),
            unused_capacity: 4096,
            unused_timeout: Duration::from_secs(60),
        }
    }

    /// How many working tokens are kept. The default is 100,000.
    ///
    /// This bounds their memory too: a token with large certificates or many lanes counts once for
    /// each 4 KiB. When there is no room, the peer that holds the most loses a long-idle token.
    pub fn capacity(mut self, tokens: usize) -> Self {
        self.capacity = tokens.max(1);
        self
    }

    /// How long a working token lasts without a valid request. The default is 10 minutes.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout.min(MAX_DURATION);
        self
    }

    /// How long a token lasts at most. The default is 12 hours.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = age.min(MAX_DURATION);
        self
    }

    /// How many unused tokens are kept. Beyond that, each new one ends the oldest. The default is
    /// 4,096.
    pub fn unused_capacity(mut self, tokens: usize) -> Self {
        self.unused_capacity = tokens.max(1);
        self
    }

    /// How long a token lasts before its first valid request. The default is 1 minute.
    pub fn unused_timeout(mut self, timeout: Duration) -> Self {
        self.unused_timeout = timeout.min(MAX_DURATION);
        self
    }
}

impl Default for TokenLimits {
    fn default() -> Self {
        Self::new()
    }
}
