//! The signatures of certificates and CRLs, apart from any path.

use rustls::pki_types::SubjectPublicKeyInfoDer;

use super::{PublicKey, asn1};
use crate::primitives::tls_provider;

/// Whether `key` signed this certificate or CRL, with an algorithm that a path may use.
pub(super) fn is_by(signed: &[u8], key: &PublicKey) -> bool {
    let Some([content, algorithm, signature]) = parts(signed) else {
        return false;
    };
    let spki = SubjectPublicKeyInfoDer::from(key.as_der());
    let (Ok(key), [0, signature @ ..]) = (
        webpki::RawPublicKeyEntity::try_from(&spki),
        signature.content,
    ) else {
        return false;
    };
    let all = tls_provider().signature_verification_algorithms.all.iter();
    all.filter(|known| *known.signature_alg_id() == *algorithm.content)
        .any(|known| key.verify_signature(*known, content.raw, signature).is_ok())
}

/// If this certificate or CRL is signed in a way that no key would be accepted for: how, and what
/// to do.
pub(super) fn unsupported(signed: &[u8]) -> Option<String> {
    let [_, algorithm, _] = parts(signed)?;
    let mut all = tls_provider().signature_verification_algorithms.all.iter();
    all.all(|known| *known.signature_alg_id() != *algorithm.content)
        .then(|| advice(algorithm.content))
}

/// For the content of an `AlgorithmIdentifier` that is not supported. It follows the words "is
/// signed with".
pub(super) fn advice(algorithm: &[u8]) -> String {
    let id =
        asn1::split(algorithm).and_then(|id| pkcs8::ObjectIdentifier::from_bytes(id.content).ok());
    let broken = |hash| {
        format!(
            "{hash}, which is not safe; have it signed again with SHA-256 (OpenSSL's `-sha256`, or `-md sha256`)"
        )
    };
    match &*id.map(|id| id.to_string()).unwrap_or_default() {
        "1.2.840.113549.1.1.4" => broken("MD5"),
        "1.2.840.113549.1.1.5" | "1.3.14.3.2.29" | "1.2.840.10045.4.1" | "1.2.840.10040.4.3" => {
            broken("SHA-1")
        }
        "1.2.840.113549.1.1.10" => {
            "RSA-PSS, which is supported only with SHA-256, SHA-384 or SHA-512 and a salt as long as \
             the hash; have it signed again so (OpenSSL's `-sigopt rsa_pss_saltlen:digest`)"
                .into()
        }
        other => format!(
            "the unsupported algorithm {other}; have it signed again with Ed25519, or with RSA or ECDSA and SHA-256"
        ),
    }
}

fn parts(signed: &[u8]) -> Option<[asn1::Element<'_>; 3]> {
    asn1::fields(signed)?.try_into().ok()
}
