//! The tokens that a requester has dropped after a 401, and that the responder may still have.

use crate::httpsec::protocol::Token;

/// How many tokens a request names at most.
const MAX_NAMED: usize = 8;

/// The latest tokens that were dropped, the oldest first.
///
/// A 401 can be forged for a request that the path holds back. Naming the token has the responder
/// end it, so that the held request cannot run after later ones.
#[derive(Clone, Default)]
pub(super) struct Replaced(Vec<Token>);

impl Replaced {
    pub(super) fn tokens(&self) -> &[Token] {
        &self.0
    }

    /// Makes `token` the latest.
    pub(super) fn add(&mut self, token: Token) {
        self.0.retain(|named| *named != token);
        if self.0.len() == MAX_NAMED {
            self.0.remove(0);
        }
        self.0.push(token);
    }

    /// Forgets the tokens that a request named, once its response has opened. The responder has
    /// ended them by then.
    pub(super) fn forget(&mut self, ended: &Self) {
        self.0.retain(|token| !ended.0.contains(token));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_latest_eight_once_each() {
        let tokens: Vec<_> = (0..10).map(|_| Token::generate()).collect();
        let mut replaced = Replaced::default();
        for token in &tokens {
            replaced.add(*token);
            replaced.add(*token);
        }
        assert_eq!(replaced.tokens(), &tokens[2..]);

        let named = replaced.clone();
        replaced.add(tokens[0]);
        replaced.forget(&named);
        assert_eq!(replaced.tokens(), &tokens[..1]);
    }
}
