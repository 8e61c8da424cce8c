//! The options that name the CAs that this end trusts, and their CRLs.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use clap::builder::PathBufValueParser;
use tower_httpsec::pki::{Crl, CrlFeed, Reader, Roots};

use crate::client::url::NoLogin;
use crate::terminal::plain;

#[derive(Clone, clap::Args)]
pub(crate) struct AuthorityArgs {
    /// A file or folder of CA certificates, perhaps with intermediates and CRLs
    #[arg(long, value_name = "PATH")]
    ca: Vec<PathBuf>,
    /// A file or folder of CRLs for --ca, or an http or https URL that is fetched and kept fresh
    #[arg(long, value_name = "PATH|URL", requires = "ca", value_parser = NoLogin(PathBufValueParser::new()))]
    crl: Vec<PathBuf>,
    /// Under --ca, refuse a certificate that no CRL covers
    #[arg(long, requires = "ca")]
    require_crls: bool,
    /// Clones share this, so the admin port sees what a reload has read.
    #[arg(skip)]
    loaded: Arc<Mutex<Loaded>>,
}

/// What the last load read. A reload falls back on it for a path that has become unreadable.
#[derive(Clone, Default)]
struct Loaded {
    /// The contents of each `--ca` path.
    authorities: HashMap<PathBuf, Roots>,
    /// The contents of each `--crl` path.
    crls: HashMap<PathBuf, Vec<Crl>>,
    /// The feed of each `--crl` URL. It outlives a reload, so it never goes back to an older CRL.
    feeds: HashMap<String, CrlFeed>,
    /// All of the above as the one set that is in force.
    merged: Option<Roots>,
}

impl AuthorityArgs {
    pub(crate) fn is_empty(&self) -> bool {
        self.ca.is_empty()
    }

    /// The CRLs that are in force, both given and fetched.
    pub(crate) fn crls(&self) -> Vec<Crl> {
        let merged = self.loaded().merged.clone();
        merged.map_or_else(Vec::new, |roots| roots.current_crls())
    }

    /// Reads all the CAs as one set, since one may revoke another, and adds the CRLs. It returns
    /// `None` if there is no `--ca`. The first call waits for the CRLs that are fetched.
    ///
    /// On a reload, a path that cannot be read keeps its last contents, and is added to `stale`.
    pub(crate) fn load(&self, stale: &mut Vec<String>) -> Result<Option<Roots>> {
        // Working on a copy leaves the lock free meanwhile, and changes nothing if this fails.
        let mut loaded = self.loaded().clone();

        let mut authorities = Vec::new();
        for path in &self.ca {
            authorities.push(loaded.renew_authorities(path, stale)?);
        }
        let Some(mut roots) = authorities.into_iter().reduce(Roots::merge) else {
            return Ok(None);
        };

        for source in &self.crl {
            roots = match as_url(source) {
                Some(url) => loaded.fetch_crls(url, roots)?,
                None => roots.crls(loaded.renew_crls(source, stale)?)?,
            };
        }
        for warning in roots.crl_warnings() {
            tracing::warn!("{warning}");
        }
        let roots = roots.require_crls(self.require_crls);

        loaded.merged = Some(roots.clone());
        *self.loaded() = loaded;
        Ok(Some(roots))
    }

    fn loaded(&self) -> MutexGuard<'_, Loaded> {
        self.loaded.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Loaded {
    /// Reads a `--ca` path, or falls back on its last contents and the CRLs that can be salvaged.
    fn renew_authorities(&mut self, path: &Path, stale: &mut Vec<String>) -> Result<Roots> {
        let roots = match Roots::from_path(path) {
            Ok(roots) => roots,
            Err(error) => {
                let error = anyhow::Error::from(error);
                let Some(last) = self.authorities.remove(path) else {
                    return Err(error);
                };
                last.crls(salvage_crls(path, &error, stale))?
            }
        };
        self.authorities.insert(path.to_owned(), roots.clone());
        Ok(roots)
    }

    /// Reads a `--crl` path, or falls back on its last contents and the CRLs that can be salvaged.
    fn renew_crls(&mut self, path: &Path, stale: &mut Vec<String>) -> Result<Vec<Crl>> {
        let crls = match read_crls(Reader::new(), path) {
            Ok(crls) => crls,
            Err(error) => {
                let Some(mut last) = self.crls.remove(path) else {
                    return Err(error);
                };
                let mut salvaged = salvage_crls(path, &error, stale);
                salvaged.retain(|crl| !last.contains(crl));
                last.extend(salvaged);
                last
            }
        };
        self.crls.insert(path.to_owned(), crls.clone());
        Ok(crls)
    }

    /// Has `roots` follow the CRLs at a `--crl` URL. It blocks the calling thread.
    fn fetch_crls(&mut self, url: &str, roots: Roots) -> Result<Roots> {
        if !self.feeds.contains_key(url) {
            let feed = CrlFeed::new(crate::client::new(None)?, url)?;
            self.feeds.insert(url.to_owned(), feed);
        }
        Ok(wait_for(roots.fetch_crls(&self.feeds[url]))?)
    }
}

/// Runs `future` to its end from code that is not async. It uses a thread of its own, because tokio
/// forbids `block_on` inside a future.
///
/// Only the main future may call this, and that one blocks on files in any case. A spawned task
/// could block the very worker that `future` needs.
fn wait_for<F: Future<Output: Send> + Send>(future: F) -> F::Output {
    let runtime = tokio::runtime::Handle::current();
    let joined = std::thread::scope(|scope| scope.spawn(|| runtime.block_on(future)).join());
    joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Reports that `path` could not be read as a whole, and returns the CRLs in it that can be.
///
/// Failing the reload instead would keep in the peers that these CRLs, and those of the other
/// paths, revoke.
fn salvage_crls(path: &Path, error: &anyhow::Error, stale: &mut Vec<String>) -> Vec<Crl> {
    stale.push(path.display().to_string());
    let error = plain(&format!("{error:#}"));
    tracing::error!(
        "{error}; what was last read from there stands, with any CRL that can be read now"
    );
    read_crls(Reader::new().skip_unreadable(), path).unwrap_or_default()
}

/// The CRLs at `path`, of which there must be at least one.
fn read_crls(reader: Reader, path: &Path) -> Result<Vec<Crl>> {
    let bundle = reader.public_only().read_path(path)?;
    let crls: Vec<_> = bundle.crls().cloned().collect();
    ensure!(!crls.is_empty(), "{}: found no CRL", path.display());
    Ok(crls)
}

/// The value of a `--crl`, if it is a URL and not a path.
fn as_url(source: &Path) -> Option<&str> {
    let text = source.to_str()?;
    let (scheme, _) = text.split_once("://")?;
    if scheme.contains('/') {
        None
    } else {
        Some(text)
    }
}
