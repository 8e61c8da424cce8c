//! The options that name this end's key.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use tower_httpsec::Identity;
use tower_httpsec::httpsec::{CertificateDelivery, CertificateUrl, PeerId};
use tower_httpsec::pki::{self, Credentials, Reader};

use crate::client::url::NoLogin;

#[derive(Clone, clap::Args)]
pub(crate) struct PasswordArgs {
    /// The password of an encrypted key or PKCS #12 file [default: asked for, on a terminal]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// A reader with the password that was typed. It is kept so that a reload does not ask again.
    #[arg(skip)]
    prompted: Arc<OnceLock<Reader>>,
}

impl PasswordArgs {
    /// A reader that has the password, if one is in a file or has been typed. It never prompts.
    pub(crate) fn reader(&self) -> Result<Reader> {
        Ok(match &self.password_file {
            Some(file) => Reader::new().password_file(file)?,
            None => self.prompted.get().cloned().unwrap_or_default(),
        })
    }

    /// Calls `read` with a reader. If that fails for want of a password, and there is a terminal,
    /// it asks for the password of `path` and calls `read` again.
    pub(crate) fn read<T>(
        &self,
        path: &Path,
        read: impl Fn(&Reader) -> Result<T, pki::Error>,
    ) -> Result<T> {
        let error = match read(&self.reader()?) {
            Ok(contents) => return Ok(contents),
            Err(error) => error,
        };
        if error.kind() != pki::ErrorKind::PasswordRequired || !std::io::stdin().is_terminal() {
            return Err(error.into());
        }

        let prompt = format!("Password for {}: ", path.display());
        let password = rpassword::prompt_password(prompt).context(error)?;
        let reader = self
            .prompted
            .get_or_init(|| Reader::new().password(password));
        Ok(read(reader)?)
    }
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Identity")]
// Either file may hold the key, so `requires = "key"` is met by both options.
#[command(group = clap::ArgGroup::new("key").args(["key_file", "cert"]).multiple(true))]
pub(crate) struct IdentityArgs {
    /// The private key: PEM, DER or PKCS #12 [default: the certificate's file]
    #[arg(id = "key_file", long = "key", value_name = "FILE")]
    pub(crate) key: Option<PathBuf>,
    /// Its certificate and chain [default: the key's file]
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The id to go by, which also chooses among several keys [default: the certificate's common
    /// name]
    #[arg(long, requires = "key")]
    id: Option<PeerId>,
    /// Send the certificate's URL in place of the certificate
    #[arg(long, value_name = "URL", requires = "key", value_parser = NoLogin(str::parse::<CertificateUrl>))]
    cert_url: Option<CertificateUrl>,
    /// Send the whole chain, in the body. A client then initializes with a POST
    #[arg(long, requires = "key", conflicts_with = "cert_url")]
    send_chain: bool,
    #[command(flatten)]
    pub(crate) password: PasswordArgs,
}

impl IdentityArgs {
    pub(crate) fn is_empty(&self) -> bool {
        self.key.is_none() && self.cert.is_none()
    }

    /// Reads the key and its chain from their files, anew on each call.
    pub(crate) fn credentials(&self) -> Result<Credentials> {
        let key_path = self.key_path()?;
        let cert_path = self.cert.as_deref().unwrap_or(key_path);
        self.password.read(key_path, |reader| {
            let mut reader = reader.clone();
            if let Some(id) = &self.id {
                reader = reader.key_for(id.as_str());
            }
            reader.read_credentials(key_path, cert_path)
        })
    }

    /// Reads the credentials, and makes an HTTPsec identity of them.
    pub(crate) fn identity(&self) -> Result<Identity> {
        let key_path = self.key_path()?;
        let credentials = self.credentials()?;
        let identity = match self.id.clone() {
            Some(id) => Identity::with_id(id, credentials),
            None => Identity::new(credentials),
        };
        let identity = identity.with_context(|| key_path.display().to_string())?;

        let delivery = match self.cert_url.clone() {
            Some(url) => CertificateDelivery::Url(url),
            None if self.send_chain => CertificateDelivery::EntityBody,
            None => CertificateDelivery::DataUri,
        };
        Ok(identity.certificate_delivery(delivery))
    }

    fn key_path(&self) -> Result<&Path> {
        self.key.as_deref().or(self.cert.as_deref()).context(
            "a private key is needed: give --key FILE and --cert FILE; `httpsec keygen ID` makes them",
        )
    }
}
