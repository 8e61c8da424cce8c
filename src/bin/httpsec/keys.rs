//! The options that name this end's key and the peers that it trusts.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, bail};
use tower_httpsec::cert_store::{CertStoreClient, StoreLocation, StoreTrust};
use tower_httpsec::httpsec::{CertificateDelivery, CertificateFetcher, CertificateUrl, PeerId};
use tower_httpsec::pki::{self, Credentials, Fingerprint, Reader, Roots};
use tower_httpsec::{Identity, Trust};

#[derive(Clone, clap::Args)]
pub(crate) struct PasswordArgs {
    /// The password of an encrypted key or PKCS #12 file [default: asked for, on a terminal]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Kept, so that a reload does not ask again.
    #[arg(skip)]
    prompted: Arc<OnceLock<Reader>>,
}

impl PasswordArgs {
    /// Reads `path` with the password, which is asked for only if it turns out to be needed.
    pub(crate) fn read<T>(&self, path: &Path, read: impl Fn(&Reader) -> Result<T, pki::Error>) -> Result<T> {
        let reader = match &self.password_file {
            Some(file) => Reader::new().password_file(file)?,
            None => self.prompted.get().cloned().unwrap_or_default(),
        };
        match read(&reader) {
            Err(error)
                if error.kind() == pki::ErrorKind::PasswordRequired && std::io::stdin().is_terminal() =>
            {
                let password = rpassword::prompt_password(format!("Password for {}: ", path.display()))
                    .context(error)?;
                Ok(read(self.prompted.get_or_init(|| Reader::new().password(password)))?)
            }
            result => Ok(result?),
        }
    }
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Identity")]
pub(crate) struct IdentityArgs {
    /// The private key: PEM, DER or PKCS #12
    #[arg(long, value_name = "FILE")]
    pub(crate) key: Option<PathBuf>,
    /// Its certificate and chain [default: the key's file]
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The id to go by [default: the certificate's common name]
    #[arg(long, requires = "key")]
    id: Option<PeerId>,
    /// Send the certificate's URL in place of the certificate
    #[arg(long, value_name = "URL", requires = "key")]
    cert_url: Option<CertificateUrl>,
    /// Send the whole chain, in the body. A client then initializes with a POST
    #[arg(long, requires = "key", conflicts_with = "cert_url")]
    send_chain: bool,
    #[command(flatten)]
    pub(crate) password: PasswordArgs,
}

impl IdentityArgs {
    pub(crate) fn credentials(&self) -> Result<Credentials> {
        let key = self.key()?;
        self.password.read(key, |reader| reader.read_credentials(key, self.cert.as_deref().unwrap_or(key)))
    }

    pub(crate) fn identity(&self) -> Result<Identity> {
        let (key, credentials) = (self.key()?, self.credentials()?);
        let identity = match self.id.clone() {
            Some(id) => Identity::with_id(id, credentials),
            None => Identity::new(credentials),
        };
        let delivery = match self.cert_url.clone() {
            Some(url) => CertificateDelivery::Url(url),
            None if self.send_chain => CertificateDelivery::EntityBody,
            None => CertificateDelivery::DataUri,
        };
        Ok(identity.with_context(|| key.display().to_string())?.certificate_delivery(delivery))
    }

    fn key(&self) -> Result<&Path> {
        self.key.as_deref().context(
            "a private key is needed: give --key FILE and --cert FILE; `httpsec keygen ID` makes them",
        )
    }
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Trust (the sources combine)")]
pub(crate) struct TrustArgs {
    /// A peer's certificate, or a bundle or folder of them
    #[arg(long, value_name = "PATH")]
    trust: Vec<PathBuf>,
    /// An id with its key's fingerprint
    #[arg(long, value_name = "ID=FINGERPRINT", value_parser = parse_pin)]
    pin: Vec<(PeerId, Fingerprint)>,
    /// A file or folder of CA certificates, perhaps with intermediates and CRLs
    #[arg(long, value_name = "PATH")]
    ca: Vec<PathBuf>,
    /// A file or folder of CRLs for --ca
    #[arg(long, value_name = "PATH", requires = "ca")]
    crl: Vec<PathBuf>,
    /// Under --ca, accept only the peers in the store under this URL, and check its CRLs
    #[arg(long, value_name = "URL", requires = "ca", conflicts_with = "known_peers", value_parser = StoreLocation::under)]
    store: Option<StoreLocation>,
    /// Trust each id's first key, and record it here
    #[arg(long, value_name = "FILE")]
    known_peers: Option<PathBuf>,
    /// Fetch the certificates that peers name by a URL under this prefix
    #[arg(long, value_name = "URL")]
    allow_cert_url: Vec<CertificateUrl>,
}

impl TrustArgs {
    pub(crate) fn is_empty(&self) -> bool {
        self.trust.is_empty() && self.pin.is_empty() && self.ca.is_empty() && self.known_peers.is_none()
    }

    pub(crate) fn load(&self, password: &PasswordArgs) -> Result<Trust> {
        self.load_with(password, Err)
    }

    /// As `load`, but a file or folder that is gone or has no peer left trusts nobody: failing would keep that peer in.
    pub(crate) fn reload(&self, password: &PasswordArgs) -> Result<Trust> {
        self.load_with(password, |error| {
            tracing::warn!("{error}");
            Ok(Trust::default())
        })
    }

    fn load_with(
        &self,
        password: &PasswordArgs,
        if_emptied: impl Fn(pki::Error) -> Result<Trust, pki::Error>,
    ) -> Result<Trust> {
        if self.is_empty() {
            bail!("nobody is trusted: give --trust PATH, or --pin, --ca or --known-peers");
        }
        let mut trust = Trust::default();
        for path in &self.trust {
            trust = trust.or(password.read(path, |reader| match Trust::read(reader, path) {
                Err(error) if has_no_peer(reader, path) => if_emptied(error),
                result => result,
            })?);
        }
        let crls = self.crl.iter().map(|path| read_crls(path)).collect::<Result<Vec<_>>>()?.concat();
        for path in &self.ca {
            let roots = Roots::from_path(path)?.crls(crls.iter().cloned())?;
            trust = trust.or(match self.store.clone() {
                Some(store) => Trust::source(StoreTrust::new(
                    CertStoreClient::new(crate::client::new(None)?, store),
                    roots,
                )),
                None => Trust::ca(roots),
            });
        }
        if let Some(path) = &self.known_peers {
            trust = trust.or(Trust::on_first_use(path)?);
        }
        Ok(self.pin.iter().fold(trust, |trust, (id, key)| trust.or(Trust::fingerprint(id.clone(), *key))))
    }

    pub(crate) fn fetcher(&self) -> Result<Option<CertificateFetcher>> {
        if self.allow_cert_url.is_empty() {
            return Ok(None);
        }
        Ok(Some(CertificateFetcher::new(crate::client::new(None)?, self.allow_cert_url.iter().cloned())))
    }
}

fn has_no_peer(reader: &Reader, path: &Path) -> bool {
    let is_empty_file = path.metadata().is_ok_and(|file| file.is_file() && file.len() == 0);
    let is_gone = path.try_exists().is_ok_and(|exists| !exists);
    is_empty_file
        || is_gone
        || reader.clone().public_only().read_path(path).is_ok_and(|bundle| bundle.items().is_empty())
}

fn read_crls(path: &Path) -> Result<Vec<pki::Crl>> {
    let crls: Vec<_> = Reader::new().public_only().read_path(path)?.crls().cloned().collect();
    if crls.is_empty() {
        bail!("{}: found no CRL", path.display());
    }
    Ok(crls)
}

fn parse_pin(text: &str) -> Result<(PeerId, Fingerprint)> {
    let (id, fingerprint) = text.rsplit_once('=').context("expected ID=FINGERPRINT")?;
    Ok((id.parse()?, fingerprint.parse()?))
}
