//! Carries tokens over a restart.
//!
//! Format 1 is the heading, then a 32-byte salt and AES-256-GCM, with the heading as associated
//! data. Inside is the time of saving in Unix milliseconds (8), and for each token: the token (16),
//! the milliseconds until it expires (8) and until it is too old (8), then two fields with a 4-byte
//! length each. The first is its record, as a `SealingKey` makes it. The second is its last count
//! (16) or, if it is sealed, a lane (2) and a count (8) for each that is used.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut};
use tokio::time::Instant;

use super::MemoryTokenStore;
use super::file::{self, HEADING};
use super::table::{Row, TokenState};
use crate::httpsec::tokens::{
    Arrangement, LaneCount, SealingKey, Terms, Token, TokenEntry, TokenLimits,
};
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::symmetric;

impl MemoryTokenStore {
    /// Closes the store, and saves its tokens for [`restore`](Self::restore). From then on its
    /// requests get 503.
    ///
    /// The file is written atomically, with mode 0600. One that is not a token file is never
    /// overwritten. Call it last in a graceful stop; it blocks.
    pub fn save(&self, path: impl AsRef<Path>, key: &SealingKey) -> Result<(), Error> {
        self.0.is_closed.store(true, SeqCst);
        let (now, mut saved) = (self.0.time(Instant::now()), Vec::new());
        saved.put_u64(unix_time().as_millis() as u64);
        // Each entry is taken out, so that saving twice cannot give one state to two starts.
        self.0.rows.retain(
            |token,
             Row {
                 state,
                 expires,
                 deadline,
             }| {
                if now < *expires {
                    saved.put_slice(token.as_bytes());
                    [expires, deadline]
                        .into_iter()
                        .for_each(|time| saved.put_u64(time.since(now).as_millis() as u64));
                    for field in [key.seal(*token, &state.arrangement()), counts(state)] {
                        saved.put_u32(field.len() as u32);
                        saved.put_slice(&field);
                    }
                }
                false
            },
        );
        let path = path.as_ref();
        file::write(path, &symmetric::seal(&key.0, HEADING, &saved))
            .map_err(|cause| failed("saved to", path, cause))
    }

    /// A store with the tokens that were [saved](Self::save) at `path`, or an empty one if there is
    /// no file.
    ///
    /// Restoring one state twice would allow replays. So the file is first claimed and removed for
    /// good, and **must never be copied**, as into a backup or an image. A token file that is
    /// damaged, or is under another key, is a warning and an empty store. Any other file is an
    /// error, and is left as it is. It blocks.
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
        let (path, store) = (path.as_ref(), Self::new(limits));
        let Some(sealed) =
            file::claim(path).map_err(|cause| failed("restored from", path, cause))?
        else {
            return Ok(store);
        };
        if symmetric::open(&key.0, HEADING, &sealed)
            .ok()
            .and_then(|saved| store.fill(&saved, key))
            .is_some()
        {
            return Ok(store);
        }
        tracing::warn!(path = %path.display(), "the token file is damaged or under another key; starting with no tokens");
        Ok(Self::new(limits))
    }

    fn fill(&self, mut saved: &[u8], key: &SealingKey) -> Option<()> {
        let (now, limits, mut peers) = (self.0.time(Instant::now()), self.0.limits, HashMap::new());
        let downtime = unix_time().saturating_sub(Duration::from_millis(saved.try_get_u64().ok()?));
        while !saved.is_empty() {
            let token = Token::from_bytes(saved.split_off(..16)?)?;
            let mut left =
                || Some(Duration::from_millis(saved.try_get_u64().ok()?).saturating_sub(downtime));
            let (life, age) = (
                left()?.min(limits.idle_timeout),
                left()?.min(limits.max_age),
            );
            let mut field = || {
                saved
                    .try_get_u32()
                    .ok()
                    .and_then(|len| saved.split_off(..len as usize))
            };
            let (Arrangement(mut terms), counts) = (key.open(token, field()?)?, field()?);
            // A peer's tokens share one copy of its certificates, as they did.
            let (Terms::Standard(TokenEntry { peer, .. }) | Terms::Sealed(TokenEntry { peer, .. })) =
                &mut terms;
            *peer = peers
                .entry((*peer.digest(), peer.protocol()))
                .or_insert_with(|| peer.clone())
                .clone();
            let state = with_counts(TokenState::new(Arrangement(terms)), counts)?;
            self.0.add(
                token,
                Row {
                    state,
                    expires: now.after(life.min(age)),
                    deadline: now.after(age),
                },
                now,
            );
        }
        Some(())
    }
}

fn counts(state: &TokenState) -> Vec<u8> {
    match state {
        TokenState::Standard(_, last) => last.to_vec(),
        TokenState::Sealed(_, last) => {
            let pairs = last
                .as_slice()
                .iter()
                .map(|last| (last.lane().to_be_bytes(), last.count().to_be_bytes()));
            pairs
                .flat_map(|(lane, count)| lane.into_iter().chain(count))
                .collect()
        }
    }
}

fn with_counts(mut state: TokenState, mut counts: &[u8]) -> Option<TokenState> {
    match &mut state {
        TokenState::Standard(_, last) => *last = counts.try_into().ok()?,
        TokenState::Sealed(_, last) => {
            while !counts.is_empty() {
                last.advance(LaneCount::new(
                    counts.try_get_u16().ok()?,
                    counts.try_get_u64().ok()?,
                )?);
            }
        }
    }
    Some(state)
}

fn unix_time() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}

fn failed(verb: &str, path: &Path, cause: std::io::Error) -> Error {
    Error::new(
        ErrorKind::Storage,
        format_args!("tokens cannot be {verb} {}", path.display()),
    )
    .caused_by(cause)
}
