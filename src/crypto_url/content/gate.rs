//! Lets content through, but for its last piece, which waits for the verdict.

use std::task::{Poll, ready};

use bytes::Bytes;

use super::ContentVerifier;
use crate::BoxError;
use crate::crypto_url::{Error, ErrorKind};

#[derive(Debug)]
pub(in crate::crypto_url) struct Gate {
    state: State,
    held: Bytes,
    received: u64,
    declared: Option<u64>,
}

#[derive(Debug)]
enum State {
    Checking(ContentVerifier),
    Passed,
    /// For good, so that reading on does not find a clean end.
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

    /// The next piece that may be given out, which is never empty.
    pub(in crate::crypto_url) fn poll_next(
        &mut self,
        mut source: impl FnMut() -> Poll<Option<Result<Bytes, BoxError>>>,
    ) -> Poll<Option<Result<Bytes, Error>>> {
        loop {
            match &self.state {
                State::Checking(_) => {}
                State::Passed => {
                    return Poll::Ready(
                        (!self.held.is_empty()).then(|| Ok(std::mem::take(&mut self.held))),
                    );
                }
                State::Failed(error) => return Poll::Ready(Some(Err(error.clone()))),
            }
            match self.accept(ready!(source())) {
                Ok(released) if released.is_empty() => {}
                Ok(released) => return Poll::Ready(Some(Ok(released))),
                Err(error) => self.state = State::Failed(error),
            }
        }
    }

    pub(in crate::crypto_url) fn is_done(&self) -> bool {
        matches!(self.state, State::Passed) && self.held.is_empty()
    }

    /// How many bytes are still to be given out.
    pub(in crate::crypto_url) fn remaining(&self) -> Option<u64> {
        Some(self.declared?.saturating_sub(self.received) + self.held.len() as u64)
    }

    fn accept(&mut self, next: Option<Result<Bytes, BoxError>>) -> Result<Bytes, Error> {
        let State::Checking(verifier) = &mut self.state else {
            return Ok(Bytes::new());
        };
        match next {
            Some(Ok(piece)) if piece.is_empty() => Ok(piece),
            Some(Ok(piece)) => {
                self.received += piece.len() as u64;
                // A reader that stops at the declared length would otherwise never see the verdict.
                if let Some(declared) = self.declared.filter(|declared| self.received > *declared) {
                    return Err(Error::new(
                        ErrorKind::Mismatch,
                        format_args!("the content is longer than its declared {declared} bytes"),
                    ));
                }
                verifier.update(&piece);
                Ok(std::mem::replace(&mut self.held, piece))
            }
            Some(Err(cause)) => Err(self.truncated().caused_by(cause)),
            None if self
                .declared
                .is_some_and(|declared| self.received < declared) =>
            {
                Err(self.truncated())
            }
            None => match std::mem::replace(&mut self.state, State::Passed) {
                State::Checking(verifier) => verifier.finish().map(|()| Bytes::new()),
                _ => Ok(Bytes::new()),
            },
        }
    }

    fn truncated(&self) -> Error {
        let expected = self
            .declared
            .map(|declared| format!(", expected {declared}"))
            .unwrap_or_default();
        Error::new(
            ErrorKind::Truncated,
            format_args!(
                "the content broke off after {} bytes{expected}",
                self.received
            ),
        )
    }
}
