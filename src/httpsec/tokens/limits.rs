use std::time::Duration;

/// Longer lives are cut to this, so that adding one to a time cannot overflow.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// A working token counts against the capacity once for each of these that it needs, in bytes.
pub(super) const PLACE_SIZE: usize = 4 << 10;

/// How many tokens a store keeps, and for how long.
///
/// A token is *unused* until its first valid request. Anyone can have such tokens made, so they
/// have a quota and a life of their own, and never push out a working one.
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
    /// It bounds their bytes too: a token with large certificates or many lanes counts once for
    /// each 4 KiB. When there is no room, whichever peer holds most loses a long-idle token.
    pub fn capacity(mut self, tokens: usize) -> Self {
        self.capacity = tokens.max(1);
        self
    }

    /// How long a working token lasts without a valid request. The default is 10 minutes.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout.min(LONGEST);
        self
    }

    /// How long a token lasts at most. The default is 12 hours.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = age.min(LONGEST);
        self
    }

    /// How many unused tokens are kept. One more ends the oldest. The default is 4,096.
    pub fn unused_capacity(mut self, tokens: usize) -> Self {
        self.unused_capacity = tokens.max(1);
        self
    }

    /// How long a token lasts before its first valid request. The default is 1 minute.
    pub fn unused_timeout(mut self, timeout: Duration) -> Self {
        self.unused_timeout = timeout.min(LONGEST);
        self
    }
}

impl Default for TokenLimits {
    fn default() -> Self {
        Self::new()
    }
}
