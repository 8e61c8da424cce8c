//! What the rustls verifiers of the protocols share.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer};
use rustls::{CertificateError, DigitallySignedStruct, OtherError, SignatureScheme};

use super::Certificate;
use crate::primitives::tls_provider;

const MAX_CHAIN: usize = 16;

/// The server's certificate, then the others that it sent.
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

/// Carries one of our errors through rustls.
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

/// Checks a handshake's signature with the certificate's key alone. rustls's own helpers refuse a
/// certificate of version 1 or with an unknown extension, which a pin must not care about.
pub(crate) fn verify_signature(
    message: &[u8],
    certificate: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
    is_tls13: bool,
) -> Result<HandshakeSignatureValid, rustls::Error> {
    let certificate = Certificate::from_der(certificate).map_err(refusal)?;
    let key = SubjectPublicKeyInfoDer::from(certificate.public_key().as_der());
    let supported = &tls_provider().signature_verification_algorithms;
    if is_tls13 {
        return rustls::crypto::verify_tls13_signature_with_raw_key(
            message, &key, signed, supported,
        );
    }
    let key =
        webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
    // In TLS 1.2 a scheme does not fix the curve, so several algorithms may fit.
    let mut algorithms = supported
        .mapping
        .iter()
        .filter(|(scheme, _)| *scheme == signed.scheme)
        .flat_map(|(_, all)| *all);
    match algorithms.any(|algorithm| {
        key.verify_signature(*algorithm, message, signed.signature())
            .is_ok()
    }) {
        true => Ok(HandshakeSignatureValid::assertion()),
        false => Err(CertificateError::BadSignature.into()),
    }
}

pub(crate) fn signature_schemes() -> Vec<SignatureScheme> {
    tls_provider()
        .signature_verification_algorithms
        .supported_schemes()
}

/// The methods of a `ServerCertVerifier` other than `verify_server_cert`.
macro_rules! signature_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &rustls::pki_types::CertificateDer<'_>,
            signed: &rustls::DigitallySignedStruct,
        ) -> Result<rustls::client::danger::HandshakeSignatureValid, rustls::Error> {
            $crate::pki::handshake::verify_signature(message, certificate, signed, false)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &rustls::pki_types::CertificateDer<'_>,
            signed: &rustls::DigitallySignedStruct,
        ) -> Result<rustls::client::danger::HandshakeSignatureValid, rustls::Error> {
            $crate::pki::handshake::verify_signature(message, certificate, signed, true)
        }

        fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
            $crate::pki::handshake::signature_schemes()
        }
    };
}
pub(crate) use signature_methods;

/// A configuration for one pin. It resumes nothing, since a resumed session skips the verifier.
pub(crate) fn client_config(
    verifier: impl rustls::client::danger::ServerCertVerifier + 'static,
) -> rustls::ClientConfig {
    let builder = rustls::ClientConfig::builder_with_provider(tls_provider().clone())
        .with_safe_default_protocol_versions();
    let builder = builder
        .expect("the provider has the default versions")
        .dangerous();
    let mut config = builder
        .with_custom_certificate_verifier(std::sync::Arc::new(verifier))
        .with_no_client_auth();
    config.resumption = rustls::client::Resumption::disabled();
    config
}
