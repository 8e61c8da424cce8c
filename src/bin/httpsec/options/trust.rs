//! The options that name the peers that this end trusts.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use tower_httpsec::Trust;
use tower_httpsec::cert_store::{CertStoreClient, StoreLocation, StoreTrust};
use tower_httpsec::httpsec::{CertificateFetcher, CertificateUrl, PeerId};
use tower_httpsec::pki::{self, Certificate, Crl, Fingerprint, Reader, Roots};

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
    #[arg(skip)]
    last_pins: LastRead,
    #[arg(skip)]
    last_known_peers: LastRead,
}

/// What each path last held.
#[derive(Clone, Default)]
struct LastRead(Arc<Mutex<HashMap<PathBuf, Trust>>>);

impl LastRead {
    /// What was `read`, or else what was read before. Giving up would keep in the peers that the
    /// CRLs revoke.
    fn renew(&self, path: &Path, read: Result<Trust>, stale: &mut Vec<String>) -> Result<Trust> {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let trust = match (read, last.get(path)) {
            (Err(error), Some(last)) => {
                tracing::error!(
                    "{}; what was last read from there stands",
                    plain(&format!("{error:#}"))
                );
                stale.push(path.display().to_string());
                last.clone()
            }
            (read, _) => read?,
        };
        last.insert(path.to_owned(), trust.clone());
        Ok(trust)
    }
}

impl TrustArgs {
    pub(crate) fn is_empty(&self) -> bool {
        self.trust.is_empty()
            && self.pin.is_empty()
            && self.authorities.is_empty()
            && self.known_peers.is_none()
    }

    pub(crate) fn load(&self, password: &PasswordArgs) -> Result<Trust> {
        self.load_with(password, Err, &mut Vec::new())
    }

    /// As `load`, but a file or folder that is gone or has no peer left trusts nobody: failing
    /// would keep that peer in.
    ///
    /// One that cannot be read keeps its last peers. That is an error, but `replace` gets the new
    /// trust all the same.
    pub(crate) fn reload(
        &self,
        password: &PasswordArgs,
        replace: impl FnOnce(Trust),
    ) -> Result<()> {
        let if_emptied = |error| {
            tracing::warn!("{error}");
            Ok(Trust::default())
        };
        let mut stale = Vec::new();
        replace(self.load_with(password, if_emptied, &mut stale)?);
        ensure!(
            stale.is_empty(),
            "{} could not be read; the rest of the trust is new",
            stale.join(", ")
        );
        Ok(())
    }

    fn load_with(
        &self,
        password: &PasswordArgs,
        if_emptied: impl Fn(pki::Error) -> Result<Trust, pki::Error>,
        stale: &mut Vec<String>,
    ) -> Result<Trust> {
        if self.is_empty() {
            bail!("nobody is trusted: give --trust PATH, or --pin, --ca or --known-peers");
        }
        let mut trust = Trust::default();
        for path in &self.trust {
            let read = password.read(path, |reader| match Trust::read(reader, path) {
                Err(error) if has_no_peer(reader, path) => if_emptied(error),
                result => result,
            });
            trust = trust.or(self.last_pins.renew(path, read, stale)?);
        }
        if let Some(roots) = self.authorities.load(stale)? {
            self.warn_of_revoked_pins(password, &roots);
            trust = trust.or(match self.store.clone() {
                Some(store) => Trust::source(StoreTrust::new(
                    CertStoreClient::new(crate::client::new(None)?, store),
                    roots,
                )),
                None => Trust::ca(roots),
            });
        }
        if let Some(path) = &self.known_peers {
            let read = Trust::on_first_use(path).map_err(Into::into);
            trust = trust.or(self.last_known_peers.renew(path, read, stale)?);
        }
        Ok(self.pin.iter().fold(trust, |trust, (id, key)| {
            trust.or(Trust::fingerprint(id.clone(), *key))
        }))
    }

    /// The CRLs that are in force now, given and fetched. Those of `--store` come and go with the
    /// peers, and are left out.
    pub(crate) fn crls(&self) -> Vec<Crl> {
        self.authorities.crls()
    }

    fn warn_of_revoked_pins(&self, password: &PasswordArgs, roots: &Roots) {
        for path in self
            .trust
            .iter()
            .filter(|_| !roots.current_crls().is_empty())
        {
            // Loading the pins has reported whatever is wrong with the file.
            let bundle = password
                .read(path, |reader| reader.clone().public_only().read_path(path))
                .unwrap_or_default();
            let names: HashSet<_> = bundle.certificates().map(Certificate::issuer).collect();
            let (mut issuers, peers): (Vec<_>, Vec<_>) = bundle
                .certificates()
                .cloned()
                .partition(|found| names.contains(&found.subject()));
            issuers.retain(Certificate::is_ca);
            issuers.sort_by(|a, b| a.as_der().cmp(b.as_der()));
            issuers.dedup();
            for peer in peers
                .iter()
                .filter(|peer| roots.revokes(&[std::slice::from_ref(*peer), &issuers].concat()))
            {
                let (name, path) = (plain(&peer.subject()), path.display());
                tracing::warn!(
                    "{name} is revoked, but --trust pins it, so it still gets in; remove it from {path}"
                );
            }
        }
    }

    pub(crate) fn fetcher(&self) -> Result<Option<CertificateFetcher>> {
        if self.allow_cert_url.is_empty() {
            return Ok(None);
        }
        Ok(Some(CertificateFetcher::new(
            crate::client::new(None)?,
            self.allow_cert_url.iter().cloned(),
        )))
    }
}

fn has_no_peer(reader: &Reader, path: &Path) -> bool {
    let is_empty_file = path
        .metadata()
        .is_ok_and(|file| file.is_file() && file.len() == 0);
    let is_gone = path.try_exists().is_ok_and(|exists| !exists);
    is_empty_file
        || is_gone
        || reader
            .clone()
            .public_only()
            .read_path(path)
            .is_ok_and(|bundle| bundle.items().is_empty())
}

fn parse_pin(text: &str) -> Result<(PeerId, Fingerprint)> {
    let (id, fingerprint) = text.rsplit_once('=').context("expected ID=FINGERPRINT")?;
    Ok((id.parse()?, fingerprint.parse()?))
}
