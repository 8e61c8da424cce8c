//! What the crate's rustls verifiers share, for their part in a TLS handshake.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer};
use rustls::{CertificateError, DigitallySignedStruct, OtherError, SignatureScheme};

use super::Certificate;
use crate::primitives::tls_provider;

/// How many certificates a server may send. This bounds the parsing and the search for a path.
const MAX_CHAIN: usize = 16;

/// Parses the server's certificate, and then the others that it sent.
pub(crate) fn presented_chain(
    leaf: &CertificateDer<'_>,
    others: &[CertificateDer<'_>],
) -> Result<Vec<Certificate>, rustls::Error> {
    if others.len() >= MAX_CHAIN {
        return Err(refusal(super::Error::malformed(format_args!(
            "the server sent over {MAX_CHAIN} certificates"
        ))));
    }
    [leaf]
        .into_iter()
        .chain(others)
        .map(|der| Certificate::from_der(der).map_err(refusal))
        .collect()
}

/// Wraps one of our errors, so that rustls carries it out of the handshake to [`refusal_in`].
pub(crate) fn refusal(error: impl std::error::Error + Send + Sync + 'static) -> rustls::Error {
    CertificateError::Other(OtherError(std::sync::Arc::new(error))).into()
}

/// The error that a verifier gave to [`refusal`], if that is why a handshake failed.
pub(crate) fn refusal_in(
    error: &std::io::Error,
) -> Option<&(dyn std::error::Error + Send + Sync + 'static)> {
    match error.get_ref()?.downcast_ref()? {
        rustls::Error::InvalidCertificate(CertificateError::Other(other)) => Some(&*other.0),
        _ => None,
    }
}

/// Checks the signature of a TLS 1.3 handshake, with the certificate's key alone.
///
/// rustls's usual helper refuses a certificate of version 1 or with an unknown extension, and a pin
/// must not care about either.
pub(crate) fn verify_tls13_signature(
    message: &[u8],
    certificate: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, rustls::Error> {
    let certificate = Certificate::from_der(certificate).map_err(refusal)?;
    let key = SubjectPublicKeyInfoDer::from(certificate.public_key().as_der());
    let supported = &tls_provider().signature_verification_algorithms;
    rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signed, supported)
}

/// As [`verify_tls13_signature`], for TLS 1.2, where rustls has no helper that takes a bare key.
pub(crate) fn verify_tls12_signature(
    message: &[u8],
    certificate: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, rustls::Error> {
    let certificate = Certificate::from_der(certificate).map_err(refusal)?;
    let key = SubjectPublicKeyInfoDer::from(certificate.public_key().as_der());
    let key =
        webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;

    // In TLS 1.2 a scheme does not fix the curve, so several algorithms may fit.
    let supported = &tls_provider().signature_verification_algorithms;
    let algorithms = supported
        .mapping
        .iter()
        .filter(|(scheme, _)| *scheme == signed.scheme)
        .flat_map(|(_, algorithms)| *algorithms);
    for algorithm in algorithms {
        if key
            .verify_signature(*algorithm, message, signed.signature())
            .is_ok()
        {
            return Ok(HandshakeSignatureValid::assertion());
        }
    }
    Err(CertificateError::BadSignature.into())
}

pub(crate) fn signature_schemes() -> Vec<SignatureScheme> {
    tls_provider()
        .signature_verification_algorithms
        .supported_schemes()
}

/// Implements the methods of a `ServerCertVerifier` other than `verify_server_cert`.
macro_rules! signature_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &rustls::pki_types::CertificateDer<'_>,
            signed: &rustls::DigitallySignedStruct,
        ) -> Result<rustls::client::danger::HandshakeSignatureValid, rustls::Error> {
            $crate::pki::handshake::verify_tls12_signature(message, certificate, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &rustls::pki_types::CertificateDer<'_>,
            signed: &rustls::DigitallySignedStruct,
        ) -> Result<rustls::client::danger::HandshakeSignatureValid, rustls::Error> {
            $crate::pki::handshake::verify_tls13_signature(message, certificate, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
            $crate::pki::handshake::signature_schemes()
        }
    };
}
pub(crate) use signature_methods;

/// A TLS configuration that trusts what `verifier` accepts.
///
/// It resumes no sessions, since a resumed session skips the verifier.
pub(crate) fn client_config(
    verifier: impl rustls::client::danger::ServerCertVerifier + 'static,
) -> rustls::ClientConfig {
    let mut config = rustls::ClientConfig::builder_with_provider(tls_provider().clone())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .dangerous()
        .with_custom_certificate_verifier(std::sync::Arc::new(verifier))
        .with_no_client_auth();
    config.resumption = rustls::client::Resumption::disabled();
    config
}
