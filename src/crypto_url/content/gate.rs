//! Verifies content as it streams, and holds back its last piece until the hash has passed.

use std::task::{Poll, ready};

use bytes::Bytes;

use super::ContentVerifier;
use crate::BoxError;
use crate::crypto_url::{Error, ErrorKind};

/// Passes a stream of bytes through a verifier, one piece behind its source.
///
/// Each piece is given out only when the next has come, and the last only when the hash has passed.
/// So a reader that stops at a known length can never have all of a content that is wrong.
#[derive(Debug)]
pub(in crate::crypto_url) struct Gate {
    state: State,
    /// The latest piece, which may turn out to be the last.
    held: Bytes,
    /// How many bytes the source has given.
    received: u64,
    /// How many bytes the source said that it has, as in `Content-Length`.
    declared: Option<u64>,
}

#[derive(Debug)]
enum State {
    Checking(ContentVerifier),
    /// The source has ended, and the hash was right.
    Passed,
    /// Every later poll gives this error again, so that reading on does not find a clean end.
    Failed(Error),
}

impl Gate {
    pub(in crate::crypto_url) fn new(verifier: ContentVerifier, declared: Option<u64>) -> Self {
        Self {
            state: State::Checking(verifier),
            held: Bytes::new(),
            received: 0,
            declared,
        }
    }

    /// Polls `source` until there is a piece that may be given out. That piece is never empty.
    pub(in crate::crypto_url) fn poll_next(
        &mut self,
        mut source: impl FnMut() -> Poll<Option<Result<Bytes, BoxError>>>,
    ) -> Poll<Option<Result<Bytes, Error>>> {
        loop {
            let verifier = match &mut self.state {
                State::Checking(verifier) => verifier,
                State::Passed if self.held.is_empty() => return Poll::Ready(None),
                State::Passed => return Poll::Ready(Some(Ok(std::mem::take(&mut self.held)))),
                State::Failed(error) => return Poll::Ready(Some(Err(error.clone()))),
            };

            match ready!(source()) {
                // An empty piece must not release the held one, which may still be the last.
                Some(Ok(piece)) if piece.is_empty() => {}
                Some(Ok(piece)) => {
                    self.received += piece.len() as u64;
                    if let Err(error) = check_not_longer(self.received, self.declared) {
                        self.state = State::Failed(error);
                        continue;
                    }

                    verifier.update(&piece);
                    let previous = std::mem::replace(&mut self.held, piece);
                    if !previous.is_empty() {
                        return Poll::Ready(Some(Ok(previous)));
                    }
                }
                Some(Err(cause)) => self.state = State::Failed(self.truncated().caused_by(cause)),
                None => self.finish(),
            }
        }
    }

    /// Whether the hash has passed and every byte has been given out.
    pub(in crate::crypto_url) fn is_done(&self) -> bool {
        matches!(self.state, State::Passed) && self.held.is_empty()
    }

    /// How many bytes are still to be given out, if a length was declared.
    pub(in crate::crypto_url) fn remaining(&self) -> Option<u64> {
        let unreceived = self.declared?.saturating_sub(self.received);
        Some(unreceived + self.held.len() as u64)
    }

    /// Reaches the verdict, once the source has ended.
    fn finish(&mut self) {
        if self
            .declared
            .is_some_and(|declared| self.received < declared)
        {
            self.state = State::Failed(self.truncated());
            return;
        }
        if let State::Checking(verifier) = std::mem::replace(&mut self.state, State::Passed)
            && let Err(error) = verifier.finish()
        {
            self.state = State::Failed(error);
        }
    }

    fn truncated(&self) -> Error {
        let mut message = format!("the content broke off after {} bytes", self.received);
        if let Some(declared) = self.declared {
            message += &format!(", expected {declared}");
        }
        Error::new(ErrorKind::Truncated, message)
    }
}

/// Refuses content that runs past its declared length. The surplus would release the held piece,
/// and a reader that stops at that length would never see the verdict.
fn check_not_longer(received: u64, declared: Option<u64>) -> Result<(), Error> {
    match declared {
        Some(declared) if received > declared => Err(Error::new(
            ErrorKind::Mismatch,
            format_args!("the content is longer than its declared {declared} bytes"),
        )),
        _ => Ok(()),
    }
}
