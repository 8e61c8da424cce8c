//! Carries tokens over a restart.
//!
//! A file of format 1 has its heading, a salt (32 bytes), and a ciphertext of AES-256-GCM with the
//! heading as associated data. The plaintext is the time of saving in Unix milliseconds (8), and
//! then for each token:
//!
//! - the token (16);
//! - the milliseconds until it expires (8), and until it reaches its maximum age (8);
//! - a field with its entry, as [`SealingKey::seal`] encrypts it;
//! - a field with its last count (16) or, for a sealed token, a lane (2) and a count (8) for each
//!   lane that has been used.
//!
//! Each field has a 4-byte length, and numbers are big-endian.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut};
use tokio::time::Instant;

use super::MemoryTokenStore;
use super::file::{self, HEADING};
use super::table::{Row, Time, TokenState};
use crate::httpsec::tokens::fields::{put_field, take_field};
use crate::httpsec::tokens::{LaneCount, SealingKey, Token, TokenLimits};
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::symmetric;

const TOKEN_LEN: usize = 16;

impl MemoryTokenStore {
    /// Closes the store, and saves its tokens for [`restore`](Self::restore). From then on its
    /// requests get 503.
    ///
    /// The file is written atomically, with mode 0600. A file at `path` that is not a token file is
    /// never overwritten. Call this last in a graceful stop. It blocks.
    pub fn save(&self, path: impl AsRef<Path>, key: &SealingKey) -> Result<(), Error> {
        // Closing comes first, so that no count advances after its row has been read.
        self.table.is_closed.store(true, SeqCst);
        let now = self.table.time(Instant::now());

        let mut saved = Vec::new();
        put_millis(&mut saved, unix_time());
        // Each row is taken out, so that saving twice cannot give the same counts to two starts.
        self.table.rows.retain(|token, row| {
            if now < row.expires {
                put_row(&mut saved, *token, row, now, key);
            }
            false
        });

        let path = path.as_ref();
        let ciphertext = symmetric::seal(&key.0, HEADING, &saved);
        file::write(path, &ciphertext).map_err(|cause| failed("saved to", path, cause))
    }

    /// A store with the tokens that were [saved](Self::save) at `path`, or an empty one if there is
    /// no file.
    ///
    /// Restoring the same file twice would allow replays. So the file is removed before it is used,
    /// and it **must never be copied**, as into a backup or an image.
    ///
    /// A token file that is damaged, or was saved under another key, gives a warning and an empty
    /// store. Any other file gives an error, and is left as it is. This call blocks.
    ///
    /// ```no_run
    /// use tower_httpsec::httpsec::tokens::{MemoryTokenStore, SealingKey, TokenLimits};
    /// use tower_httpsec::{HttpsecServerLayer, Identity, Trust};
    ///
    /// let identity = Identity::from_files("alice.key", "alice.crt")?;
    /// let key = SealingKey::from_identity(&identity)?;
    /// let tokens = MemoryTokenStore::restore("tokens", &key, TokenLimits::new())?;
    /// let auth = HttpsecServerLayer::sealed(identity, Trust::from_path("peers/")?).token_store(tokens.clone());
    /// // Serve, drain, and then:
    /// tokens.save("tokens", &key)?;
    /// # Ok::<(), tower_httpsec::BoxError>(())
    /// ```
    pub fn restore(
        path: impl AsRef<Path>,
        key: &SealingKey,
        limits: TokenLimits,
    ) -> Result<Self, Error> {
        let path = path.as_ref();
        let store = Self::new(limits);
        let claimed = file::claim(path).map_err(|cause| failed("restored from", path, cause))?;
        let Some(ciphertext) = claimed else {
            return Ok(store);
        };

        if let Ok(saved) = symmetric::open(&key.0, HEADING, &ciphertext)
            && store.fill(&saved, key).is_some()
        {
            return Ok(store);
        }

        // `store` may have been filled in part, so it is not used.
        tracing::warn!(path = %path.display(), "the token file is damaged or under another key; starting with no tokens");
        Ok(Self::new(limits))
    }

    /// Adds the tokens of a file's plaintext. Returns `None` if any part is malformed.
    fn fill(&self, mut saved: &[u8], key: &SealingKey) -> Option<()> {
        let now = self.table.time(Instant::now());
        let limits = self.table.limits;
        let downtime = unix_time().saturating_sub(take_millis(&mut saved)?);
        let mut peers = HashMap::new();

        while !saved.is_empty() {
            let token = Token::from_bytes(saved.split_off(..TOKEN_LEN)?)?;
            let until_expiry = take_millis(&mut saved)?.saturating_sub(downtime);
            let until_deadline = take_millis(&mut saved)?.saturating_sub(downtime);
            let mut arrangement = key.open(token, take_field(&mut saved)?)?;
            let counts = take_field(&mut saved)?;

            // A peer's tokens share one copy of its certificates, as they did before the restart.
            let peer = arrangement.peer_mut();
            let shared = peers.entry((*peer.digest(), peer.protocol()));
            *peer = shared.or_insert_with(|| peer.clone()).clone();

            let mut state = TokenState::new(arrangement);
            decode_counts(counts, &mut state)?;

            // The limits may be lower than they were when the file was saved.
            let deadline = now.after(until_deadline.min(limits.max_age));
            let expires = now.after(until_expiry.min(limits.idle_timeout));
            let row = Row {
                state,
                expires: expires.min(deadline),
                deadline,
            };
            self.table.add(token, row, now);
        }
        Some(())
    }
}

fn put_row(saved: &mut Vec<u8>, token: Token, row: &Row, now: Time, key: &SealingKey) {
    saved.put_slice(token.as_bytes());
    put_millis(saved, row.expires.since(now));
    put_millis(saved, row.deadline.since(now));
    put_field(saved, &key.seal(token, &row.state.arrangement()));
    put_field(saved, &encode_counts(&row.state));
}

fn encode_counts(state: &TokenState) -> Vec<u8> {
    match state {
        TokenState::Standard { last_count, .. } => last_count.to_vec(),
        TokenState::Sealed { last_counts, .. } => {
            let mut counts = Vec::new();
            for last in last_counts.as_slice() {
                counts.put_u16(last.lane());
                counts.put_u64(last.count());
            }
            counts
        }
    }
}

/// Gives an unused token's `state` the saved `counts`. Returns `None` if they are malformed.
fn decode_counts(mut counts: &[u8], state: &mut TokenState) -> Option<()> {
    match state {
        TokenState::Standard { last_count, .. } => *last_count = counts.try_into().ok()?,
        TokenState::Sealed { last_counts, .. } => {
            while !counts.is_empty() {
                let lane = counts.try_get_u16().ok()?;
                let count = counts.try_get_u64().ok()?;
                last_counts.advance(LaneCount::new(lane, count)?);
            }
        }
    }
    Some(())
}

fn put_millis(saved: &mut Vec<u8>, duration: Duration) {
    saved.put_u64(duration.as_millis() as u64);
}

fn take_millis(saved: &mut &[u8]) -> Option<Duration> {
    saved.try_get_u64().ok().map(Duration::from_millis)
}

fn unix_time() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}

fn failed(verb: &str, path: &Path, cause: std::io::Error) -> Error {
    let message = format_args!("tokens cannot be {verb} {}", path.display());
    Error::new(ErrorKind::Storage, message).caused_by(cause)
}
