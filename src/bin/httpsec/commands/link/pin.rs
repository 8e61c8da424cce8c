//! The pin of a server's certificate.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use http::Uri;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower_httpsec::crypto_url::Datum;
use tower_httpsec::pki::{self, Certificate, Reader};

use super::{Args, await_server};
use crate::login;

/// The pin of the certificate in `--file`, or else of the one that the server presents.
pub(super) async fn datum(args: &Args) -> Result<Datum> {
    let certificate = match &args.file {
        Some(path) => first_certificate(path)?,
        None => await_server(args, presented_certificate(&args.url)).await??,
    };
    Ok(Datum::certificate(&certificate))
}

fn first_certificate(path: &Path) -> Result<Certificate> {
    let bundle = Reader::new().public_only().read_path(path)?;
    let first = bundle.certificates().next().cloned();
    first.with_context(|| format!("{}: found no certificate", path.display()))
}

/// Starts a TLS handshake with the server at `url`, and breaks it off at the server's certificate.
/// The certificate is not verified in any way.
async fn presented_certificate(url: &str) -> Result<Certificate> {
    let url: Uri = url
        .parse()
        .with_context(|| format!("{} is not a URL", login::hide_in_malformed(url)))?;
    let port = tls_port(&url)
        .context("--pin needs an https URL, or the URL of another TLS service with its port")?;
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let stream = TcpStream::connect((host, port))
        .await
        .with_context(|| format!("cannot connect to {host} port {port}"))?;

    let recorder = Arc::new(Recorder::default());
    let config = ClientConfig::builder_with_provider(pki::tls_provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(recorder.clone())
        .with_no_client_auth();
    let handshake = TlsConnector::from(Arc::new(config))
        .connect(host.to_owned().try_into()?, stream)
        .await;

    // The handshake always fails, so its error matters only if it came before the certificate.
    if let Some(leaf) = recorder.leaf.get() {
        return Ok(Certificate::from_der(leaf)?);
    }
    let error = handshake.err().context("the server sent no certificate")?;
    Err(error).context("the TLS handshake failed")
}

/// The port of `url`, if a connection to it may start with TLS.
fn tls_port(url: &Uri) -> Option<u16> {
    match url.scheme_str()? {
        "http" | "httpsy" => None,
        "https" => Some(url.port_u16().unwrap_or(443)),
        _ => url.port_u16(),
    }
}

/// A verifier that keeps the server's certificate and then refuses it, so that no connection is
/// ever made with a server that nothing has verified.
#[derive(Debug, Default)]
struct Recorder {
    /// The DER of the certificate.
    leaf: OnceLock<Vec<u8>>,
}

type Verdict<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Recorder {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        self.leaf.get_or_init(|| leaf.to_vec());
        Err(CertificateError::UnknownIssuer.into())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        Err(CertificateError::BadSignature.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        pki::tls_provider()
            .signature_verification_algorithms
            .supported_schemes()
    }
}
