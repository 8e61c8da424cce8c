//! `--token-file`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use tower_httpsec::Identity;
use tower_httpsec::httpsec::tokens::{MemoryTokenStore, SealingKey, TokenLimits};

pub(super) struct TokenFile {
    path: PathBuf,
    key: ArcSwap<SealingKey>,
    pub(super) store: MemoryTokenStore,
}

impl TokenFile {
    /// This uses the file up, so it comes after everything else that can fail a start.
    pub(super) fn restore(path: &Path, identity: &Identity) -> Result<Self> {
        let key = SealingKey::from_identity(identity)?;
        let store = MemoryTokenStore::restore(path, &key, TokenLimits::new())?;
        Ok(Self { path: path.to_owned(), key: ArcSwap::from_pointee(key), store })
    }

    /// The next start will have the key that was loaded last.
    pub(super) fn follow(&self, identity: &Identity) -> Result<()> {
        self.key.store(Arc::new(SealingKey::from_identity(identity)?));
        Ok(())
    }

    pub(super) fn save(&self) -> Result<()> {
        Ok(self.store.save(&self.path, &self.key.load())?)
    }
}
