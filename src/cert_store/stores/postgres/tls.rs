//! libpq's TLS settings, as a rustls configuration.
//!
//! Unlike libpq, this verifies the server's certificate and name whenever TLS is used, whatever
//! `sslmode` says.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::danger::ServerCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, RootCertStore, SupportedProtocolVersion,
    WantsVerifier,
};

use super::settings::Settings;
use crate::BoxError;
use crate::error::sources;
use crate::pki::{Certificate, Reader, tls_provider, tls_verifier};

/// The names that libpq gives to the versions of TLS. The index of each is its minor number.
const VERSION_NAMES: [&str; 4] = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
const TLS12_MINOR: usize = 2;
const TLS13_MINOR: usize = 3;

/// The TLS settings of a connection. The files that they name are not read until
/// [`config`](Self::config) is called.
pub(super) struct Tls {
    /// Whether `sslrootcert` or `sslcert` was given, which shows that TLS is expected.
    pub(super) is_asked_for: bool,
    /// The file in `sslrootcert`. If there is one, only its certificates are trusted.
    roots: Option<PathBuf>,
    /// `~/.postgresql/root.crt`, if `sslrootcert` was not given. It is trusted beside the system's
    /// CAs.
    home_roots: Option<PathBuf>,
    /// `~/.postgresql/root.crl`. libpq enforces it whenever it reads a file of roots. No CRL is
    /// checked here, so in that case it is refused.
    home_crl: Option<PathBuf>,
    client_files: Option<ClientFiles>,
    /// Reads the client's key, with the password in `sslpassword`.
    reader: Reader,
    versions: Vec<&'static SupportedProtocolVersion>,
    /// Whether the handshake names the server (SNI).
    sends_name: bool,
}

/// The files with which the client authenticates itself. They may be one file.
struct ClientFiles {
    key: PathBuf,
    certificate: PathBuf,
}

impl Tls {
    /// Takes the TLS settings out of `settings`, all but `sslmode`.
    pub(super) fn take_from(settings: &mut Settings<'_>) -> Result<Self, BoxError> {
        let is_asked_for =
            settings.get("sslrootcert").is_some() || settings.get("sslcert").is_some();
        let client_files = take_client_files(settings)?;
        let versions = take_versions(settings)?;

        let roots = settings.take_path("sslrootcert");
        let home_roots = match roots {
            Some(_) => None,
            None => settings.in_home(".postgresql/root.crt"),
        };

        let mut reader = Reader::new();
        if let Some(password) = settings.take("sslpassword") {
            reader = reader.password(password);
        }

        Ok(Self {
            is_asked_for,
            // `sslrootcert=system` is libpq's way to ask for the system's CAs alone.
            roots: roots.filter(|path| path != "system"),
            home_roots,
            home_crl: settings.in_home(".postgresql/root.crl"),
            client_files,
            reader,
            versions,
            sends_name: settings.take("sslsni").is_none_or(|value| value != "0"),
        })
    }

    /// Reads the files, and makes the configuration for a connection that uses TLS.
    pub(super) fn config(&self) -> Result<ClientConfig, BoxError> {
        let builder = self
            .builder()?
            .dangerous()
            .with_custom_certificate_verifier(self.verifier()?);
        let mut config = match &self.client_files {
            None => builder.with_no_client_auth(),
            Some(files) => {
                // `with_client_auth_cert` would refuse a certificate of version 1, which is what
                // `openssl x509 -req` makes.
                let key = self.read_client_key(files)?;
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key)))
            }
        };
        config.enable_sni = self.sends_name;
        Ok(config)
    }

    /// A configuration that reads no file and trusts nobody. The pool needs one even when TLS is
    /// not used.
    pub(super) fn unused_config(&self) -> Result<ClientConfig, BoxError> {
        let builder = self.builder()?;
        Ok(builder
            .with_root_certificates(RootCertStore::empty())
            .with_no_client_auth())
    }

    fn builder(&self) -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, rustls::Error> {
        ClientConfig::builder_with_provider(tls_provider()).with_protocol_versions(&self.versions)
    }

    /// Reads the trusted certificates, and makes the verifier of the server.
    fn verifier(&self) -> Result<Arc<dyn ServerCertVerifier>, BoxError> {
        let mut trusted = Vec::new();
        if let Some(path) = self.roots.as_ref().or(self.home_roots.as_ref()) {
            if let Some(crl) = &self.home_crl {
                let crl = crl.display();
                return Err(format!(
                    "{crl} is not supported, as no CRL is checked; move it, or set another HOME"
                )
                .into());
            }
            let bundle = Reader::new()
                .public_only()
                .read_path(path)
                .map_err(|error| format!("sslrootcert: {error}"))?;
            trusted.extend(bundle.certificates().cloned());
        }
        if self.roots.is_none() {
            let system = rustls_native_certs::load_native_certs().certs;
            trusted.extend(
                system
                    .iter()
                    .filter_map(|der| Certificate::from_der(der).ok()),
            );
        }

        let verifier = tls_verifier(trusted)
            .map_err(|_| "no CA is trusted; give its certificate as sslrootcert=FILE")?;
        Ok(verifier)
    }

    fn read_client_key(&self, files: &ClientFiles) -> Result<CertifiedKey, BoxError> {
        let credentials = self
            .reader
            .read_credentials(&files.key, &files.certificate)
            .map_err(|error| format!("sslcert, sslkey and sslpassword: {error}"))?;
        let chain = credentials
            .chain()
            .iter()
            .map(|certificate| certificate.borrowed_der().into_owned())
            .collect();
        Ok(CertifiedKey::new(
            chain,
            credentials.private_key().signer().clone(),
        ))
    }
}

/// Takes `sslcert`, `sslkey` and `sslcertmode`. The files default to those in `~/.postgresql`, and
/// without a key file the key is looked for in the certificate's.
fn take_client_files(settings: &mut Settings<'_>) -> Result<Option<ClientFiles>, BoxError> {
    let certificate = settings
        .take_path("sslcert")
        .or(settings.in_home(".postgresql/postgresql.crt"));
    let key = settings
        .take_path("sslkey")
        .or(settings.in_home(".postgresql/postgresql.key"));

    match settings.take("sslcertmode").as_deref() {
        None | Some("allow") => {}
        Some("disable") => return Ok(None),
        Some(other) => {
            return Err(
                format!("sslcertmode={other} is not supported; use allow or disable").into(),
            );
        }
    }

    let Some(certificate) = certificate else {
        return Ok(None);
    };
    let key = key.unwrap_or_else(|| certificate.clone());
    Ok(Some(ClientFiles { key, certificate }))
}

/// Takes the bounds on the version of TLS, and returns the versions within them that rustls has.
fn take_versions(
    settings: &mut Settings<'_>,
) -> Result<Vec<&'static SupportedProtocolVersion>, BoxError> {
    let min = take_minor_version(settings, "ssl_min_protocol_version")?.unwrap_or(TLS12_MINOR);
    let max = take_minor_version(settings, "ssl_max_protocol_version")?.unwrap_or(TLS13_MINOR);

    let mut versions = Vec::new();
    for (minor, version) in [(TLS12_MINOR, &TLS12), (TLS13_MINOR, &TLS13)] {
        if (min..=max).contains(&minor) {
            versions.push(version);
        }
    }
    if versions.is_empty() {
        return Err("ssl_max_protocol_version leaves neither TLSv1.2 nor TLSv1.3".into());
    }
    Ok(versions)
}

fn take_minor_version(settings: &mut Settings<'_>, key: &str) -> Result<Option<usize>, BoxError> {
    let Some(text) = settings.take(key) else {
        return Ok(None);
    };
    match VERSION_NAMES
        .iter()
        .position(|name| name.eq_ignore_ascii_case(&text))
    {
        Some(minor) => Ok(Some(minor)),
        None => Err(format!("{key}={text} is no version of TLS").into()),
    }
}

/// Replaces the error of a failed TLS handshake with one that says what to do. Any other error is
/// returned as it is.
pub(super) fn explain(error: BoxError) -> BoxError {
    use CertificateError::{BadSignature, NotValidForNameContext, Other, UnknownIssuer};

    // tokio-postgres has no kind for this error, so it is known by its text.
    let has_no_tls =
        sources(&*error).any(|source| source.to_string() == "server does not support TLS");
    let refusal = sources(&*error).find_map(certificate_error);

    let advice = match refusal {
        Some(why @ NotValidForNameContext { .. }) => format!(
            "the server's {why}; the name is checked under every sslmode, so give it as host, and the address as hostaddr"
        ),
        Some(why @ (UnknownIssuer | BadSignature | Other(_))) => format!(
            "the server's certificate is not trusted ({why}); give its CA's, or the certificate itself, as sslrootcert=FILE"
        ),
        _ if has_no_tls => {
            "the server has no TLS; turn it on there, or give sslmode=disable".into()
        }
        _ => return error,
    };
    advice.into()
}

/// Why rustls refused a certificate, if `error` is the I/O error that wraps such a refusal.
fn certificate_error<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> Option<&'a CertificateError> {
    let wrapped = error.downcast_ref::<std::io::Error>()?.get_ref()?;
    match wrapped.downcast_ref()? {
        rustls::Error::InvalidCertificate(refusal) => Some(refusal),
        _ => None,
    }
}
