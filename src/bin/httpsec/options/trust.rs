//! The options that name the peers that this end trusts.
//!
//! At the start, a source that cannot be read is an error. A reload is more forgiving, because one
//! that gave up would leave the old trust in force, with the peers that were to be removed. See
//! [`TrustArgs::reload`].

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use tower_httpsec::Trust;
use tower_httpsec::cert_store::{CertStoreClient, StoreLocation, StoreTrust};
use tower_httpsec::httpsec::{CertificateFetcher, CertificateUrl, PeerId};
use tower_httpsec::pki::{Bundle, Certificate, Crl, Fingerprint, Reader, Roots};

use crate::client::url::NoLogin;
use crate::options::authorities::AuthorityArgs;
use crate::options::keys::PasswordArgs;
use crate::terminal::plain;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Trust (the sources combine)")]
pub(crate) struct TrustArgs {
    /// A peer's certificate, or a bundle or folder of them
    #[arg(long, value_name = "PATH")]
    trust: Vec<PathBuf>,
    /// An id with its key's fingerprint
    #[arg(long, value_name = "ID=FINGERPRINT", value_parser = parse_pin)]
    pin: Vec<(PeerId, Fingerprint)>,
    #[command(flatten)]
    authorities: AuthorityArgs,
    /// Under --ca, accept only the peers in the store under this URL, and check its CRLs
    #[arg(long, value_name = "URL", requires = "ca", conflicts_with = "known_peers", value_parser = NoLogin(StoreLocation::under))]
    store: Option<StoreLocation>,
    /// Trust each id's first key, and record it here
    #[arg(long, value_name = "FILE")]
    known_peers: Option<PathBuf>,
    /// Fetch the certificates that peers name by a URL under this prefix
    #[arg(long, value_name = "URL", value_parser = NoLogin(str::parse::<CertificateUrl>))]
    allow_cert_url: Vec<CertificateUrl>,
    /// What each `--trust` path last held.
    #[arg(skip)]
    last_pins: LastRead,
    /// What the `--known-peers` file last held.
    #[arg(skip)]
    last_known_peers: LastRead,
}

/// Why the trust is being read, which decides what a `--trust` path with no peer means.
#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    /// Such a path is an error.
    Start,
    /// Such a path trusts nobody, since the operator may have removed its last peer.
    Reload,
}

impl TrustArgs {
    /// Whether no source of trust is given.
    pub(crate) fn is_empty(&self) -> bool {
        self.trust.is_empty()
            && self.pin.is_empty()
            && self.authorities.is_empty()
            && self.known_peers.is_none()
    }

    /// Reads the trust at a command's start.
    pub(crate) fn load(&self, password: &PasswordArgs) -> Result<Trust> {
        // Nothing has been read before, so no path can be stale.
        self.read_all(password, Occasion::Start, &mut Vec::new())
    }

    /// Reads the trust again, and passes it to `replace`.
    ///
    /// A `--trust` path that is gone, or has no peer left, trusts nobody. A path that cannot be
    /// read keeps what it last held. That is an error, but `replace` gets the new trust all the
    /// same.
    ///
    /// A `--ca` or `--crl` path that is gone counts as unreadable, and so keeps what it held. It
    /// may have had CRLs, and forgetting those would let a revoked peer back in.
    pub(crate) fn reload(
        &self,
        password: &PasswordArgs,
        replace: impl FnOnce(Trust),
    ) -> Result<()> {
        let mut stale = Vec::new();
        let trust = self.read_all(password, Occasion::Reload, &mut stale)?;
        replace(trust);

        ensure!(
            stale.is_empty(),
            "{} could not be read; the rest of the trust is new",
            stale.join(", ")
        );
        Ok(())
    }

    /// The CRLs that are in force, both given and fetched. Those of `--store` come and go with the
    /// peers, and are left out.
    pub(crate) fn crls(&self) -> Vec<Crl> {
        self.authorities.crls()
    }

    /// The fetcher for certificates that peers name by a URL, if `--allow-cert-url` allows any.
    pub(crate) fn fetcher(&self) -> Result<Option<CertificateFetcher>> {
        if self.allow_cert_url.is_empty() {
            return Ok(None);
        }
        let client = crate::client::new(None)?;
        let prefixes = self.allow_cert_url.iter().cloned();
        Ok(Some(CertificateFetcher::new(client, prefixes)))
    }

    /// Reads every source, and combines them. A path that could not be read, and keeps what it last
    /// held, is added to `stale`.
    fn read_all(
        &self,
        password: &PasswordArgs,
        occasion: Occasion,
        stale: &mut Vec<String>,
    ) -> Result<Trust> {
        if self.is_empty() {
            bail!("nobody is trusted: give --trust PATH, or --pin, --ca or --known-peers");
        }

        let mut trust = Trust::default();
        for path in &self.trust {
            let read = read_pins(path, password, occasion);
            trust = trust.or(self.last_pins.renew(path, read, stale)?);
        }
        if let Some(roots) = self.authorities.load(stale)? {
            self.warn_of_revoked_pins(password, &roots);
            trust = trust.or(self.trust_under(roots)?);
        }
        if let Some(path) = &self.known_peers {
            let read = Trust::on_first_use(path).map_err(Into::into);
            trust = trust.or(self.last_known_peers.renew(path, read, stale)?);
        }
        for (id, fingerprint) in &self.pin {
            trust = trust.or(Trust::fingerprint(id.clone(), *fingerprint));
        }
        Ok(trust)
    }

    /// Trust in the peers that `roots` vouch for, or with `--store` only in those that it holds.
    fn trust_under(&self, roots: Roots) -> Result<Trust> {
        let Some(location) = &self.store else {
            return Ok(Trust::ca(roots));
        };
        let store = CertStoreClient::new(crate::client::new(None)?, location.clone());
        Ok(Trust::source(StoreTrust::new(store, roots)))
    }

    /// A pin is not checked against CRLs, so an operator who revokes a pinned peer must be told
    /// that the peer still gets in.
    fn warn_of_revoked_pins(&self, password: &PasswordArgs, roots: &Roots) {
        if roots.current_crls().is_empty() {
            return;
        }

        for path in &self.trust {
            // Loading the pins has reported whatever is wrong with the file.
            let bundle = password
                .read(path, |reader| reader.clone().public_only().read_path(path))
                .unwrap_or_default();
            for peer in revoked_peers(&bundle, roots) {
                tracing::warn!(
                    "{} is revoked, but --trust pins it, so it still gets in; remove it from {}",
                    plain(&peer.subject()),
                    path.display()
                );
            }
        }
    }
}

/// The trust that each path last gave, for a reload that cannot read the path. Clones share it.
#[derive(Clone, Default)]
struct LastRead(Arc<Mutex<HashMap<PathBuf, Trust>>>);

impl LastRead {
    /// Remembers and returns the trust that was `read` from `path`.
    ///
    /// If reading failed, it returns what the path last held, and adds the path to `stale`. It
    /// fails only if the path has never been read.
    fn renew(&self, path: &Path, read: Result<Trust>, stale: &mut Vec<String>) -> Result<Trust> {
        let mut by_path = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let error = match read {
            Ok(trust) => {
                by_path.insert(path.to_owned(), trust.clone());
                return Ok(trust);
            }
            Err(error) => error,
        };

        let Some(last) = by_path.get(path) else {
            return Err(error);
        };
        tracing::error!(
            "{}; what was last read from there stands",
            plain(&format!("{error:#}"))
        );
        stale.push(path.display().to_string());
        Ok(last.clone())
    }
}

/// Reads the peers that a `--trust` path pins.
fn read_pins(path: &Path, password: &PasswordArgs, occasion: Occasion) -> Result<Trust> {
    password.read(path, |reader| match Trust::read(reader, path) {
        Err(error) if has_no_peer(reader, path) && occasion == Occasion::Reload => {
            tracing::warn!("{error}");
            Ok(Trust::default())
        }
        result => result,
    })
}

/// Whether `path` is gone or holds nothing, as opposed to being damaged.
fn has_no_peer(reader: &Reader, path: &Path) -> bool {
    let is_empty_file = path
        .metadata()
        .is_ok_and(|file| file.is_file() && file.len() == 0);
    let is_gone = path.try_exists().is_ok_and(|exists| !exists);
    if is_empty_file || is_gone {
        return true;
    }

    let bundle = reader.clone().public_only().read_path(path);
    bundle.is_ok_and(|bundle| bundle.items().is_empty())
}

/// The peers' certificates in `bundle` that `roots` revoke.
///
/// A certificate whose subject is named as an issuer in the bundle is no peer's. If it is a CA's,
/// it serves to complete the peers' chains.
fn revoked_peers(bundle: &Bundle, roots: &Roots) -> Vec<Certificate> {
    let issuer_names: HashSet<_> = bundle.certificates().map(Certificate::issuer).collect();
    let (mut issuers, mut peers): (Vec<_>, Vec<_>) = bundle
        .certificates()
        .cloned()
        .partition(|found| issuer_names.contains(&found.subject()));

    // Each peer's file may repeat the same issuers.
    issuers.retain(Certificate::is_ca);
    issuers.sort_by(|a, b| a.as_der().cmp(b.as_der()));
    issuers.dedup();

    peers.retain(|peer| {
        let chain = [std::slice::from_ref(peer), &issuers].concat();
        roots.revokes(&chain)
    });
    peers
}

fn parse_pin(text: &str) -> Result<(PeerId, Fingerprint)> {
    let (id, fingerprint) = text.rsplit_once('=').context("expected ID=FINGERPRINT")?;
    Ok((id.parse()?, fingerprint.parse()?))
}
