//! Checks the signature of one certificate or CRL, apart from any path.
//!
//! The algorithms are those of the TLS provider, which path validation uses too.

use const_oid::ObjectIdentifier;
use const_oid::db::rfc5912::{
    DSA_WITH_SHA_1, ID_RSASSA_PSS, MD_5_WITH_RSA_ENCRYPTION, SHA_1_WITH_RSA_ENCRYPTION,
};
use rustls::pki_types::{SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer};

use super::PublicKey;
use super::asn1::{self, Element};
use crate::primitives::tls_provider;

// const-oid has no names for these two.
const OIW_SHA_1_WITH_RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.14.3.2.29");
const ECDSA_WITH_SHA_1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.4.1");

/// Whether `key` signed this certificate or CRL, with an algorithm that a path may use.
pub(super) fn is_by(signed: &[u8], key: &PublicKey) -> bool {
    let Some([content, algorithm, signature]) = parts(signed) else {
        return false;
    };
    // A BIT STRING opens with its count of unused bits, and a signature has none.
    let [0, signature @ ..] = signature.content else {
        return false;
    };
    let spki = SubjectPublicKeyInfoDer::from(key.as_der());
    let Ok(key) = webpki::RawPublicKeyEntity::try_from(&spki) else {
        return false;
    };
    verifiers_for(algorithm.content).any(|verifier| {
        key.verify_signature(verifier, content.raw, signature)
            .is_ok()
    })
}

/// The [`advice`] for a certificate or CRL whose signature algorithm is not supported. For any
/// other, this returns `None`.
pub(super) fn unsupported(signed: &[u8]) -> Option<String> {
    let [_, algorithm, _] = parts(signed)?;
    if verifiers_for(algorithm.content).next().is_some() {
        return None;
    }
    Some(advice(algorithm.content))
}

/// Names an unsupported algorithm and says what to do, to follow the words "is signed with".
///
/// `algorithm` is the content of an `AlgorithmIdentifier`.
pub(super) fn advice(algorithm: &[u8]) -> String {
    let broken = |hash| {
        format!(
            "{hash}, which is not safe; have it signed again with SHA-256 (OpenSSL's `-sha256`, or `-md sha256`)"
        )
    };
    match oid_of(algorithm) {
        Some(MD_5_WITH_RSA_ENCRYPTION) => broken("MD5"),
        Some(SHA_1_WITH_RSA_ENCRYPTION | OIW_SHA_1_WITH_RSA | ECDSA_WITH_SHA_1 | DSA_WITH_SHA_1) => {
            broken("SHA-1")
        }
        Some(ID_RSASSA_PSS) => {
            "RSA-PSS, which is supported only with SHA-256, SHA-384 or SHA-512 and a salt as long as \
             the hash; have it signed again so (OpenSSL's `-sigopt rsa_pss_saltlen:digest`)"
                .into()
        }
        other => {
            let other = other.map(|oid| oid.to_string()).unwrap_or_default();
            format!(
                "the unsupported algorithm {other}; have it signed again with Ed25519, or with RSA or ECDSA and SHA-256"
            )
        }
    }
}

fn oid_of(algorithm: &[u8]) -> Option<ObjectIdentifier> {
    let oid = ObjectIdentifier::from_bytes(asn1::split_first(algorithm)?.content).ok()?;
    Some(asn1::shortest_oid(oid))
}

/// The verifiers for the content of an `AlgorithmIdentifier`. ECDSA has one for each curve.
fn verifiers_for(
    algorithm: &[u8],
) -> impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm> {
    let all = tls_provider().signature_verification_algorithms.all;
    all.iter()
        .copied()
        .filter(move |verifier| *verifier.signature_alg_id() == *algorithm)
}

/// Splits a certificate or CRL into its signed content, its algorithm and its signature.
fn parts(signed: &[u8]) -> Option<[Element<'_>; 3]> {
    asn1::fields(signed)?.try_into().ok()
}
