//! The keys of proven tokens, so that a request needs only its advance. That still finds a token which has ended.

use dashmap::DashMap;
use foldhash::quality::RandomState;

use crate::httpsec::tokens::{Arrangement, Terms, Token};

const CAPACITY: usize = 10_000;

/// Boxed, so that the table's growth leaves no copy of the keys.
#[derive(Default)]
pub(super) struct Cache(DashMap<Token, Box<Arrangement>, RandomState>);

impl Cache {
    pub(super) fn get(&self, token: Token) -> Option<Arrangement> {
        self.0.get(&token).map(|cached| Arrangement::clone(&cached))
    }

    /// Keeps only what a stranger cannot have made. `is_used` is Redis's word, and so never proves a sealed token.
    pub(super) fn offer(&self, token: Token, arrangement: &Arrangement, is_used: bool) {
        let is_proven = match &arrangement.0 {
            Terms::Standard(_) => is_used,
            Terms::Sealed(record) => record.keys.unproven.is_none(),
        };
        if !is_proven {
            return;
        }
        if self.0.len() >= CAPACITY {
            // Any quarter will do: a token that is still in use comes back with its next request.
            let mut place = 0;
            self.0.retain(|_, _| {
                place += 1;
                place % 4 != 0
            });
        }
        self.0.insert(token, Box::new(arrangement.clone()));
    }

    pub(super) fn remove(&self, token: Token) {
        self.0.remove(&token);
    }
}
