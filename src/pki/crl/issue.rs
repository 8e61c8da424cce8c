//! Writing a CRL.
//!
//! rcgen is not used here. It would write the issuer's name and the earlier entries anew from what
//! it understands of them, and lose the rest.

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use const_oid::ObjectIdentifier;
use const_oid::db::rfc5280::{
    ID_CE_AUTHORITY_KEY_IDENTIFIER, ID_CE_CRL_NUMBER, ID_CE_ISSUING_DISTRIBUTION_POINT,
};
use der::asn1::{GeneralizedTime, UintRef, UtcTime};
use der::{Encode, Tag};
use rustls::SignatureScheme;
use rustls::sign::Signer;
use x509_parser::num_bigint::BigUint;

use super::entries::Entry;
use super::summary::EXTENSIONS;
use super::{Crl, Listing};
use crate::error::Escaped;
use crate::pki::asn1::{self, encode};
use crate::pki::generate::{CLOCK_SKEW, LONGEST_LIFETIME};
use crate::pki::{Certificate, Credentials, Error, ErrorKind, PrivateKey, signature};
use crate::primitives::tls_provider;

/// X.509 counts versions from zero.
const VERSION_2: u8 = 1;
/// The tag of `keyIdentifier` in an `AuthorityKeyIdentifier`.
const KEY_IDENTIFIER: Tag = asn1::primitive_context(0);

/// One signature scheme for each kind of key.
const SCHEMES: [SignatureScheme; 5] = [
    SignatureScheme::RSA_PKCS1_SHA256,
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ECDSA_NISTP521_SHA512,
    SignatureScheme::ED25519,
];

impl Credentials {
    /// Issues the CRL that follows `previous`. It has all the entries of `previous`, and one for
    /// each certificate of `revoked`, which this CA must have issued.
    ///
    /// With nothing to revoke, this renews the CRL. A certificate of `revoked` that was on hold is
    /// revoked for good.
    pub fn issue_crl(
        &self,
        previous: Option<&Crl>,
        revoked: &[Certificate],
        lifetime: Duration,
    ) -> Result<Crl, Error> {
        let issuer = self.certificate();
        check_may_sign_crls(issuer)?;
        for certificate in revoked {
            check_issued_by(certificate, issuer)?;
        }
        if let Some(previous) = previous {
            check_previous(previous, issuer)?;
        }

        // A CRL that was dated before the previous one would not replace it.
        let now = SystemTime::now();
        let earliest = previous.map_or(UNIX_EPOCH, Crl::this_update);
        let this_update = earliest.max(now - CLOCK_SKEW);
        let next_update = now.max(this_update) + lifetime.min(LONGEST_LIFETIME);

        let entries = encode_entries(previous, revoked, now).map_err(failed)?;
        let signer =
            CrlSigner::new(self.private_key()).ok_or_else(|| failed("the key cannot sign one"))?;

        // This is the `TBSCertList` of RFC 5280 section 5.1.
        let encode_content = || {
            encode(
                Tag::Sequence,
                &[
                    &VERSION_2.to_der()?,
                    &signer.algorithm,
                    issuer.parsed().subject().as_raw(),
                    &encode_time(this_update)?,
                    &encode_time(next_update)?,
                    &entries,
                    &encode_extensions(previous, issuer)?,
                ],
            )
        };
        signer.sign(&encode_content().map_err(failed)?)
    }
}

/// A private key, with the algorithm that it signs CRLs with.
struct CrlSigner {
    signer: Box<dyn Signer>,
    /// The DER `AlgorithmIdentifier`.
    algorithm: Vec<u8>,
}

impl CrlSigner {
    fn new(key: &PrivateKey) -> Option<Self> {
        let signer = key.signer().choose_scheme(&SCHEMES)?;

        // rustls has the identifier of a scheme only in its table of verifiers.
        let table = tls_provider().signature_verification_algorithms.mapping;
        let (_, verifiers) = table
            .iter()
            .find(|(scheme, _)| *scheme == signer.scheme())?;
        let identifier = verifiers.first()?.signature_alg_id();

        let algorithm = encode(Tag::Sequence, &[&identifier]).ok()?;
        Some(Self { signer, algorithm })
    }

    fn sign(&self, content: &[u8]) -> Result<Crl, Error> {
        let signature = self.signer.sign(content).map_err(failed)?;
        let crl = asn1::encode_signed(content, &self.algorithm, &signature).map_err(failed)?;
        Crl::from_der(crl)
    }
}

fn check_may_sign_crls(issuer: &Certificate) -> Result<(), Error> {
    let is_unlimited_ca = issuer.may_issue() && matches!(issuer.parsed().key_usage(), Ok(None));
    if issuer.allows_crl_signing() || is_unlimited_ca {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Unsupported,
        "the certificate is no CA's, or its key usage lacks cRLSign, so nobody would accept its CRL",
    ))
}

/// An entry has only a serial number, so listing another CA's certificate would not revoke it.
fn check_issued_by(certificate: &Certificate, issuer: &Certificate) -> Result<(), Error> {
    // Where the signature's algorithm cannot be checked, the names decide.
    let is_signed = certificate.is_signed_by(issuer.public_key())
        || signature::unsupported(certificate.as_der()).is_some();

    let cause = if certificate.public_key() == issuer.public_key() {
        "is the issuer itself; to withdraw a root, stop trusting it".into()
    } else if !certificate.names_as_issuer(issuer) {
        format!(
            "was issued by {}, not by {}",
            Escaped(&certificate.issuer()),
            Escaped(&issuer.subject())
        )
    } else if !is_signed {
        format!(
            "was issued by another key with the name {}",
            Escaped(&issuer.subject())
        )
    } else {
        return Ok(());
    };
    Err(Error::new(
        ErrorKind::UnknownIssuer,
        format_args!("{} {cause}", Escaped(&certificate.subject())),
    ))
}

/// The entries of `previous` are about to be signed again, so it must be a complete and flawless
/// CRL that `issuer` signed.
fn check_previous(previous: &Crl, issuer: &Certificate) -> Result<(), Error> {
    let cause = if let Some(advice) = signature::unsupported(previous.as_der()) {
        format!("it is signed with {advice}")
    } else if previous.summary().issuer_name_hash != issuer.subject_name_hash()
        || !previous.is_signed_by(issuer.public_key())
    {
        "this issuer did not sign it".into()
    } else if previous.is_delta() {
        "it is a delta CRL".into()
    } else if let Some(flaw) = previous.flaw() {
        flaw.to_string()
    } else {
        return Ok(());
    };
    Err(Error::new(
        ErrorKind::Unsupported,
        format_args!("the previous CRL cannot be extended: {cause}"),
    ))
}

/// Writes `revokedCertificates`: the entries of `previous`, and then the new ones.
fn encode_entries(
    previous: Option<&Crl>,
    revoked: &[Certificate],
    now: SystemTime,
) -> der::Result<Vec<u8>> {
    let date = encode_time(now)?;
    let serials = new_serials(previous, revoked);

    let mut entries = match previous {
        Some(previous) => entries_except(previous, &serials),
        None => Vec::new(),
    };
    for serial in &serials {
        let serial = encode(Tag::Integer, &[serial])?;
        entries.extend(encode(Tag::Sequence, &[&serial, &date])?);
    }

    // An empty list must be left out (RFC 5280 section 5.1.2.6).
    if entries.is_empty() {
        return Ok(Vec::new());
    }
    encode(Tag::Sequence, &[&entries])
}

/// The serial numbers of `revoked` that `previous` has not revoked for good, sorted and each once.
fn new_serials(previous: Option<&Crl>, revoked: &[Certificate]) -> Vec<Vec<u8>> {
    let mut serials = Vec::new();
    for certificate in revoked {
        let serial = certificate.parsed().raw_serial().to_vec();
        let listing = previous.and_then(|previous| previous.listing(&serial));
        if listing != Some(Listing::Revoked) {
            serials.push(serial);
        }
    }
    serials.sort_unstable();
    serials.dedup();
    serials
}

/// Copies the entries of `crl` byte for byte, except those for `serials`.
fn entries_except(crl: &Crl, serials: &[Vec<u8>]) -> Vec<u8> {
    let left_out: HashSet<_> = serials
        .iter()
        .map(|serial| asn1::shortest_integer(serial))
        .collect();

    let mut kept = Vec::new();
    let mut rest = crl.entry_bytes();
    loop {
        let before = rest;
        let Some(entry) = Entry::take(&mut rest) else {
            return kept;
        };
        if !left_out.contains(entry.serial) {
            kept.extend_from_slice(&before[..before.len() - rest.len()]);
        }
    }
}

/// Writes `crlExtensions`: the next number, the issuer's key identifier, and the scope of
/// `previous`.
fn encode_extensions(previous: Option<&Crl>, issuer: &Certificate) -> der::Result<Vec<u8>> {
    let last_number = match previous {
        Some(previous) => BigUint::from_bytes_be(&previous.summary().number),
        None => BigUint::default(),
    };
    let number = (last_number + 1u8).to_bytes_be();
    let number = UintRef::new(&number)?.to_der()?;
    let mut extensions = encode_extension(ID_CE_CRL_NUMBER, &number)?;

    if let Some(key_id) = issuer.key_id() {
        let key_id = encode(KEY_IDENTIFIER, &[&key_id])?;
        let authority = encode(Tag::Sequence, &[&key_id])?;
        extensions.extend(encode_extension(
            ID_CE_AUTHORITY_KEY_IDENTIFIER,
            &authority,
        )?);
    }

    // A CRL replaces only an older one of the same scope.
    if let Some(previous) = previous {
        let scope = &previous.summary().distribution_point;
        if !scope.is_empty() {
            extensions.extend(encode_critical_extension(
                ID_CE_ISSUING_DISTRIBUTION_POINT,
                scope,
            )?);
        }
    }

    let extensions = encode(Tag::Sequence, &[&extensions])?;
    encode(asn1::constructed_context(EXTENSIONS), &[&extensions])
}

fn encode_extension(id: ObjectIdentifier, value: &[u8]) -> der::Result<Vec<u8>> {
    let value = encode(Tag::OctetString, &[value])?;
    encode(Tag::Sequence, &[&id.to_der()?, &value])
}

fn encode_critical_extension(id: ObjectIdentifier, value: &[u8]) -> der::Result<Vec<u8>> {
    let critical = true.to_der()?;
    let value = encode(Tag::OctetString, &[value])?;
    encode(Tag::Sequence, &[&id.to_der()?, &critical, &value])
}

/// Writes a UTCTime until 2049 and a GeneralizedTime after that (RFC 5280 section 5.1.2.4).
fn encode_time(time: SystemTime) -> der::Result<Vec<u8>> {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let whole_seconds = Duration::from_secs(since_epoch.as_secs());
    match UtcTime::from_unix_duration(whole_seconds) {
        Ok(time) => time.to_der(),
        Err(_) => GeneralizedTime::from_unix_duration(whole_seconds)?.to_der(),
    }
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Unsupported,
        format_args!("the CRL could not be made: {cause}"),
    )
}
