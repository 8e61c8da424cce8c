//! `--token-file`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tower_httpsec::Identity;
use tower_httpsec::httpsec::tokens::{MemoryTokenStore, SealingKey, TokenLimits};

pub(super) struct TokenFile {
    path: PathBuf,
    key: ArcSwap<SealingKey>,
    is_key_derived: bool,
    pub(super) store: MemoryTokenStore,
}

impl TokenFile {
    /// This uses the file up, so it comes after everything else that can fail a start.
    pub(super) fn restore(path: &Path, secret: Option<&Path>, identity: &Identity) -> Result<Self> {
        let key = match secret {
            Some(path) => read_secret(path)?,
            None => SealingKey::from_identity(identity)?,
        };
        let store = MemoryTokenStore::restore(path, &key, TokenLimits::new())?;
        Ok(Self {
            path: path.to_owned(),
            key: ArcSwap::from_pointee(key),
            is_key_derived: secret.is_none(),
            store,
        })
    }

    /// The next start will have the key that was loaded last.
    pub(super) fn follow(&self, identity: &Identity) -> Result<()> {
        if self.is_key_derived {
            self.key
                .store(Arc::new(SealingKey::from_identity(identity)?));
        }
        Ok(())
    }

    pub(super) fn save(&self) -> Result<()> {
        Ok(self.store.save(&self.path, &self.key.load())?)
    }
}

pub(super) fn read_secret(path: &Path) -> Result<SealingKey> {
    let read = || {
        anyhow::Ok(SealingKey::from_secret(
            zeroize::Zeroizing::new(std::fs::read(path)?).trim_ascii(),
        )?)
    };
    read().with_context(|| path.display().to_string())
}
