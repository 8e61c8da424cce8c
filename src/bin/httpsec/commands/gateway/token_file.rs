//! `--token-file`, which keeps the tokens from a graceful stop until the next start.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tower_httpsec::Identity;
use tower_httpsec::httpsec::tokens::{MemoryTokenStore, SealingKey, TokenLimits};

/// A token store in memory, and the file that it was restored from and will be saved to.
pub(super) struct TokenFile {
    path: PathBuf,
    /// The key that the file will be sealed under. A reload may replace it.
    key: ArcSwap<SealingKey>,
    /// Whether `key` comes from the gateway's private key, and not from a secret of its own.
    is_key_derived: bool,
    pub(super) store: MemoryTokenStore,
}

impl TokenFile {
    /// Restores the tokens that `path` holds, if any, and removes the file. Restoring one state
    /// twice would let recorded requests be replayed.
    pub(super) fn restore(
        path: &Path,
        secret_file: Option<&Path>,
        identity: &Identity,
    ) -> Result<Self> {
        let key = sealing_key(secret_file, identity)?;
        let store = MemoryTokenStore::restore(path, &key, TokenLimits::new())?;
        Ok(Self {
            path: path.to_owned(),
            key: ArcSwap::from_pointee(key),
            is_key_derived: secret_file.is_none(),
            store,
        })
    }

    /// Derives the sealing key anew from a reloaded identity. The next start will read that
    /// identity too, and must be able to open the file with it.
    pub(super) fn follow_identity(&self, identity: &Identity) -> Result<()> {
        if self.is_key_derived {
            let key = SealingKey::from_identity(identity)?;
            self.key.store(Arc::new(key));
        }
        Ok(())
    }

    /// Closes the store, and writes its tokens to the file.
    pub(super) fn save(&self) -> Result<()> {
        Ok(self.store.save(&self.path, &self.key.load())?)
    }
}

/// The key that seals stored tokens, in a file or on Redis. It comes from `secret_file` if that is
/// given, and otherwise from the identity's private key.
pub(super) fn sealing_key(secret_file: Option<&Path>, identity: &Identity) -> Result<SealingKey> {
    match secret_file {
        Some(path) => read_secret(path).with_context(|| path.display().to_string()),
        None => Ok(SealingKey::from_identity(identity)?),
    }
}

fn read_secret(path: &Path) -> Result<SealingKey> {
    let secret = zeroize::Zeroizing::new(std::fs::read(path)?);
    Ok(SealingKey::from_secret(secret.trim_ascii())?)
}
