//! The keys of proven tokens, so that a request needs only its advance. That still finds a token
//! which has ended.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use foldhash::quality::RandomState;

use crate::httpsec::tokens::{Arrangement, Terms, Token};
use crate::support::task::lock;

const CAPACITY: usize = 10_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Cache {
    /// Boxed, so that the table's growth leaves no copy of the keys.
    entries: DashMap<Token, Box<Arrangement>, RandomState>,
    swept: Mutex<Option<Instant>>,
}

impl Cache {
    pub(super) fn get(&self, token: Token) -> Option<Arrangement> {
        self.entries
            .get(&token)
            .map(|cached| Arrangement::clone(&cached))
    }

    /// Keeps only what a stranger cannot have made. `is_used` is Redis's word, and so never proves
    /// a sealed token.
    pub(super) fn offer(&self, token: Token, arrangement: &Arrangement, is_used: bool) {
        let is_proven = match &arrangement.0 {
            Terms::Standard(_) => is_used,
            Terms::Sealed(entry) => entry.keys.unproven.is_none(),
        };
        if !is_proven {
            return;
        }
        if self.entries.len() >= CAPACITY {
            // Any quarter will do: a token that is still in use comes back with its next request.
            let mut place = 0;
            self.entries.retain(|_, _| {
                place += 1;
                place % 4 != 0
            });
        }
        self.entries.insert(token, Box::new(arrangement.clone()));
    }

    /// Wipes the keys that are `max_age` old, unless that has lately been done.
    pub(super) fn sweep(&self, max_age: Duration) {
        let mut swept = lock(&self.swept);
        if swept.is_none_or(|swept| swept.elapsed() >= SWEEP_INTERVAL) {
            *swept = Some(Instant::now());
            self.retain(|cached| cached.created().elapsed().unwrap_or_default() < max_age);
        }
    }

    pub(super) fn retain(&self, is_kept: impl Fn(&Arrangement) -> bool) {
        self.entries.retain(|_, cached| is_kept(cached));
    }

    pub(super) fn remove(&self, token: Token) {
        self.entries.remove(&token);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::httpsec::peer::Standing;
    use crate::httpsec::protocol::sealed::{Keys, Transcript, raw};
    use crate::httpsec::tokens::TokenEntry;
    use crate::{Identity, Peer};

    #[test]
    fn it_keeps_only_proven_tokens_within_its_capacity_and_their_age() {
        let bob = Identity::from_files("tests/vectors/bob.key", "tests/vectors/bob.crt").unwrap();
        let peer = Peer::new(
            bob.id().clone(),
            bob.certificate().public_key().clone(),
            Standing::Requester,
            Vec::new(),
        );
        let arrangement = |unproven| {
            let (keys, created) = (
                Keys {
                    secrets: raw::secrets(),
                    unproven,
                },
                std::time::SystemTime::now(),
            );
            Arrangement(Terms::Sealed(TokenEntry {
                keys,
                peer: peer.clone(),
                responder: bob.id().clone(),
                created,
            }))
        };
        let (cache, proven) = (Cache::default(), arrangement(None));
        cache.offer(
            Token::generate(),
            &arrangement(Some(Box::new(Transcript([0; 32])))),
            true,
        );
        assert_eq!(cache.entries.len(), 0);
        (0..=CAPACITY).for_each(|_| cache.offer(Token::generate(), &proven, false));
        assert_eq!(cache.entries.len(), CAPACITY / 4 * 3 + 1);
        cache.sweep(Duration::ZERO);
        assert_eq!(cache.entries.len(), 0);
    }
}
