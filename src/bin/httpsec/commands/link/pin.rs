//! The pin of a server's certificate.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower_httpsec::crypto_url::Datum;
use tower_httpsec::pki::{self, Certificate, Reader};

use super::Args;

pub(super) async fn datum(args: &Args) -> Result<Datum> {
    let Some(path) = &args.file else {
        let presented = tokio::time::timeout(args.stall_timeout, presented(&args.url))
            .await
            .ok();
        let silent = || format!("the server was silent for {:?}", args.stall_timeout);
        return Ok(Datum::certificate(&presented.with_context(silent)??));
    };
    let bundle = Reader::new().public_only().read_path(path)?;
    let first = bundle.certificates().next();
    Ok(Datum::certificate(first.with_context(|| {
        format!("{}: found no certificate", path.display())
    })?))
}

async fn presented(url: &str) -> Result<Certificate> {
    let url: http::Uri = url
        .parse()
        .with_context(|| format!("{} is not a URL", crate::login::hide_in_malformed(url)))?;
    let port = match url.scheme_str() {
        Some("http" | "httpsy") | None => None,
        Some("https") => url.port_u16().or(Some(443)),
        Some(_) => url.port_u16(),
    };
    let port =
        port.context("--pin needs an https URL, or the URL of another TLS service with its port")?;
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let stream = TcpStream::connect((host, port))
        .await
        .with_context(|| format!("cannot connect to {host} port {port}"))?;

    let recorder = Arc::new(Recorder::default());
    let builder = ClientConfig::builder_with_provider(pki::tls_provider())
        .with_safe_default_protocol_versions()?;
    let config = builder
        .dangerous()
        .with_custom_certificate_verifier(recorder.clone())
        .with_no_client_auth();
    let handshake = TlsConnector::from(Arc::new(config))
        .connect(host.to_owned().try_into()?, stream)
        .await;
    match recorder.0.get() {
        Some(leaf) => Ok(Certificate::from_der(leaf)?),
        None => Err(handshake.err().context("the server sent no certificate")?)
            .context("the TLS handshake failed"),
    }
}

/// Keeps the server's certificate, and accepts nothing.
#[derive(Debug, Default)]
struct Recorder(OnceLock<Vec<u8>>);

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
        self.0.get_or_init(|| leaf.to_vec());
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
