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
    #[arg(skip)]
    loaded: Arc<Mutex<Loaded>>,
}

/// What a reload builds on, by the value of the option.
#[derive(Clone, Default)]
struct Loaded {
    authorities: HashMap<PathBuf, Roots>,
    crls: HashMap<PathBuf, Vec<Crl>>,
    feeds: HashMap<String, CrlFeed>,
    all: Option<Roots>,
}

impl AuthorityArgs {
    pub(crate) fn is_empty(&self) -> bool {
        self.ca.is_empty()
    }

    /// The CRLs that are in force now, given and fetched.
    pub(crate) fn crls(&self) -> Vec<Crl> {
        let all = self.loaded().all.clone();
        all.map_or_else(Vec::new, |roots| roots.current_crls())
    }

    /// All the CAs as one set, since one may revoke another. The first call waits for the CRLs that
    /// are fetched.
    ///
    /// A path that can no longer be read keeps its last contents, and is added to `stale`.
    pub(crate) fn load(&self, stale: &mut Vec<String>) -> Result<Option<Roots>> {
        let mut loaded = self.loaded().clone();
        let each = self
            .ca
            .iter()
            .map(|path| loaded.read_authorities(path, stale))
            .collect::<Result<Vec<_>>>()?;
        let Some(mut roots) = each.into_iter().reduce(Roots::merge) else {
            return Ok(None);
        };
        for source in &self.crl {
            roots = match as_url(source) {
                Some(url) => loaded.fetch(url, roots)?,
                None => roots.crls(loaded.read_crls(source, stale)?)?,
            };
        }
        for warning in roots.crl_warnings() {
            tracing::warn!("{warning}");
        }
        let roots = roots.require_crls(self.require_crls);
        *self.loaded() = Loaded {
            all: Some(roots.clone()),
            ..loaded
        };
        Ok(Some(roots))
    }

    fn loaded(&self) -> MutexGuard<'_, Loaded> {
        self.loaded.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Loaded {
    fn read_authorities(&mut self, path: &Path, stale: &mut Vec<String>) -> Result<Roots> {
        let roots = match (Roots::from_path(path), self.authorities.remove(path)) {
            (Err(error), Some(last)) => last.crls(salvage(path, &error.into(), stale))?,
            (result, _) => result?,
        };
        self.authorities.insert(path.to_owned(), roots.clone());
        Ok(roots)
    }

    fn read_crls(&mut self, path: &Path, stale: &mut Vec<String>) -> Result<Vec<Crl>> {
        let crls = match (read_crls(Reader::new(), path), self.crls.remove(path)) {
            (Err(error), Some(mut last)) => {
                let mut more = salvage(path, &error, stale);
                more.retain(|crl| !last.contains(crl));
                last.extend(more);
                last
            }
            (result, _) => result?,
        };
        self.crls.insert(path.to_owned(), crls.clone());
        Ok(crls)
    }

    fn fetch(&mut self, url: &str, roots: Roots) -> Result<Roots> {
        if !self.feeds.contains_key(url) {
            self.feeds.insert(
                url.to_owned(),
                CrlFeed::new(crate::client::new(None)?, url)?,
            );
        }
        // Only the main future loads, and it blocks on files in any case. A task would wait for
        // itself here.
        let (fetched, runtime) = (
            roots.fetch_crls(&self.feeds[url]),
            tokio::runtime::Handle::current(),
        );
        let fetched = std::thread::scope(|scope| scope.spawn(|| runtime.block_on(fetched)).join());
        Ok(fetched.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?)
    }
}

/// The CRLs that can still be read. Failing the reload instead would keep in the peers that they
/// and others revoke.
fn salvage(path: &Path, error: &anyhow::Error, stale: &mut Vec<String>) -> Vec<Crl> {
    stale.push(path.display().to_string());
    let error = plain(&format!("{error:#}"));
    tracing::error!(
        "{error}; what was last read from there stands, with any CRL that can be read now"
    );
    read_crls(Reader::new().skip_unreadable(), path).unwrap_or_default()
}

fn read_crls(reader: Reader, path: &Path) -> Result<Vec<Crl>> {
    let crls: Vec<_> = reader
        .public_only()
        .read_path(path)?
        .crls()
        .cloned()
        .collect();
    ensure!(!crls.is_empty(), "{}: found no CRL", path.display());
    Ok(crls)
}

fn as_url(source: &Path) -> Option<&str> {
    source.to_str().filter(|text| {
        text.split_once("://")
            .is_some_and(|(scheme, _)| !scheme.contains('/'))
    })
}
