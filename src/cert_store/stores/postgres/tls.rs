//! libpq's TLS settings. Whatever they say, a server is verified, its name included.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{CertificateError, ClientConfig, RootCertStore, SupportedProtocolVersion};

use super::settings::Settings;
use crate::BoxError;
use crate::error::sources;
use crate::pki::{Certificate, Reader, tls_provider, tls_verifier};

pub(super) struct Tls {
    /// Whether a setting shows that TLS is expected.
    pub(super) is_asked_for: bool,
    roots: Option<PathBuf>,
    /// They count beside the system's.
    home_roots: Option<PathBuf>,
    /// libpq enforces it whenever it reads a file of roots.
    home_crl: Option<PathBuf>,
    /// The files of the key and of the certificate.
    own: Option<(PathBuf, PathBuf)>,
    reader: Reader,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_name: bool,
}

impl Tls {
    pub(super) fn take_from(settings: &mut Settings<'_>) -> Result<Self, BoxError> {
        let [roots, certificate, key] =
            ["sslrootcert", "sslcert", "sslkey"].map(|key| settings.take(key).map(PathBuf::from));
        let is_asked_for = roots.is_some() || certificate.is_some();
        let certificate = certificate.or(settings.in_home(".postgresql/postgresql.crt"));
        let key = key
            .or(settings.in_home(".postgresql/postgresql.key"))
            .or(certificate.clone());
        let own = match settings.take("sslcertmode").as_deref() {
            None | Some("allow") => key.zip(certificate),
            Some("disable") => None,
            Some(other) => {
                return Err(
                    format!("sslcertmode={other} is not supported; use allow or disable").into(),
                );
            }
        };
        let mut version = |key, default| match settings.take(key).as_deref() {
            None => Ok(default),
            Some(text) => ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"]
                .iter()
                .position(|known| known.eq_ignore_ascii_case(text))
                .ok_or(format!("{key}={text} is no version of TLS")),
        };
        let allowed =
            version("ssl_min_protocol_version", 2)?..=version("ssl_max_protocol_version", 3)?;
        let versions = [(2, &TLS12), (3, &TLS13)]
            .into_iter()
            .filter(|(minor, _)| allowed.contains(minor));
        let versions: Vec<_> = versions.map(|(_, version)| version).collect();
        if versions.is_empty() {
            return Err("ssl_max_protocol_version leaves neither TLSv1.2 nor TLSv1.3".into());
        }
        Ok(Self {
            is_asked_for,
            home_roots: settings
                .in_home(".postgresql/root.crt")
                .filter(|_| roots.is_none()),
            home_crl: settings.in_home(".postgresql/root.crl"),
            roots: roots.filter(|path| path != "system"),
            own,
            reader: settings
                .take("sslpassword")
                .into_iter()
                .fold(Reader::new(), Reader::password),
            versions,
            sends_name: settings.take("sslsni").is_none_or(|value| value != "0"),
        })
    }

    /// It reads the files, unless TLS is not used.
    pub(super) fn config(&self, is_used: bool) -> Result<ClientConfig, BoxError> {
        let builder = ClientConfig::builder_with_provider(tls_provider())
            .with_protocol_versions(&self.versions)?;
        if !is_used {
            return Ok(builder
                .with_root_certificates(RootCertStore::empty())
                .with_no_client_auth());
        }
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
        let builder = builder
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        let mut config = match &self.own {
            None => builder.with_no_client_auth(),
            Some((key, certificate)) => {
                let own = self.reader.read_credentials(key, certificate);
                let own =
                    own.map_err(|error| format!("sslcert, sslkey and sslpassword: {error}"))?;
                let chain = own
                    .chain()
                    .iter()
                    .map(|one| one.borrowed_der().into_owned())
                    .collect();
                // Not `with_client_auth_cert`, which refuses the version 1 that `openssl x509 -req`
                // makes.
                let own = CertifiedKey::new(chain, own.private_key().signer().clone());
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own)))
            }
        };
        config.enable_sni = self.sends_name;
        Ok(config)
    }
}

/// Says what to do about a server's certificate that was refused.
pub(super) fn explain(error: BoxError) -> BoxError {
    let refusal = sources(&*error).find_map(|source| {
        match source
            .downcast_ref::<std::io::Error>()?
            .get_ref()?
            .downcast_ref()?
        {
            rustls::Error::InvalidCertificate(refusal) => Some(refusal),
            _ => None,
        }
    });
    match refusal {
        Some(why @ CertificateError::NotValidForNameContext { .. }) => {
            format!("the server's {why}; the name is checked under every sslmode, so give it as host, and the address as hostaddr").into()
        }
        Some(why @ (CertificateError::UnknownIssuer | CertificateError::BadSignature | CertificateError::Other(_))) => {
            format!("the server's certificate is not trusted ({why}); give its CA's, or the certificate itself, as sslrootcert=FILE").into()
        }
        _ if sources(&*error).any(|source| source.to_string() == "server does not support TLS") => {
            "the server has no TLS; turn it on there, or give sslmode=disable".into()
        }
        _ => error,
    }
}
