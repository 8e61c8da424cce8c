//! The digest of a body that comes in pieces.

use super::intake::Piece;
use crate::httpsec::protocol::standard::Digest;
use crate::primitives::hash::{Sha256, sha256};

/// Computes the SHA-256 of a body.
#[derive(Default)]
pub(super) struct Digester {
    /// The hash of the pieces so far. A body of one piece needs none.
    running: Option<Box<Sha256>>,
    /// Set by the last piece.
    digest: Digest,
}

impl Digester {
    pub(super) fn update(&mut self, piece: &Piece) {
        // One call needs no state on the heap, and saves about 6% of a small exchange.
        let is_whole_body = piece.is_last && self.running.is_none();
        if is_whole_body {
            self.digest = sha256(&piece.bytes);
            return;
        }

        let running = self.running.take();
        let mut running = running.unwrap_or_else(|| Box::new(Sha256::new()));
        running.update(&piece.bytes);
        if piece.is_last {
            self.digest = running.finish();
        } else {
            self.running = Some(running);
        }
    }

    /// The body's digest, once its last piece has been given.
    pub(super) fn digest(&self) -> Digest {
        self.digest
    }
}
