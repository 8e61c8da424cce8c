//! Writing a CRL.
//!
//! rcgen would write the issuer's name and the earlier entries anew from what it understands of
//! them, and lose the rest.

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pkcs8::der::Encode;
use pkcs8::der::asn1::{GeneralizedTime, UtcTime};
use rustls::SignatureScheme;
use x509_parser::num_bigint::BigUint;

use super::entries::Entry;
use super::{Crl, Listing};
use crate::error::Escaped;
use crate::pki::asn1::{self, encode, tag};
use crate::pki::generate::{CLOCK_SKEW, LONGEST_LIFETIME};
use crate::pki::{Certificate, Credentials, Error, ErrorKind, signature};
use crate::primitives::tls_provider;

const CRL_NUMBER: u8 = 20;
const ISSUING_DISTRIBUTION_POINT: u8 = 28;
const AUTHORITY_KEY_ID: u8 = 35;

impl Credentials {
    /// The CRL that follows `previous`: all of its entries, and `revoked`, which this CA must have
    /// issued.
    ///
    /// With nothing to revoke it renews the CRL. A certificate that was on hold is revoked for
    /// good.
    pub fn issue_crl(
        &self,
        previous: Option<&Crl>,
        revoked: &[Certificate],
        lifetime: Duration,
    ) -> Result<Crl, Error> {
        let own = self.certificate();
        let is_unlimited_ca = own.may_issue() && matches!(own.parsed().key_usage(), Ok(None));
        if !own.allows_crl_signing() && !is_unlimited_ca {
            let message = "the certificate is no CA's, or its key usage lacks cRLSign, so nobody would accept its CRL";
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        revoked
            .iter()
            .try_for_each(|certificate| check_issuer(certificate, own))?;
        previous.map_or(Ok(()), |previous| check_previous(previous, own))?;

        let now = SystemTime::now();
        // Never before the previous one, or it would not replace that.
        let start = previous
            .map_or(UNIX_EPOCH, Crl::this_update)
            .max(now - CLOCK_SKEW);
        let end = now.max(start) + lifetime.min(LONGEST_LIFETIME);
        let entries = entries(previous, revoked, &time(now)?);
        let entries = if entries.is_empty() {
            entries
        } else {
            encode(tag::SEQUENCE, &[&entries])
        };

        let (signer, algorithm) = self
            .crl_signer()
            .ok_or_else(|| failed("the key cannot sign one"))?;
        let (version, parsed) = (encode(tag::INTEGER, &[&[1]]), own.parsed());
        let (issuer, extensions) = (parsed.subject().as_raw(), extensions(previous, own));
        let list = encode(
            tag::SEQUENCE,
            &[
                &version,
                &algorithm,
                issuer,
                &time(start)?,
                &time(end)?,
                &entries,
                &extensions,
            ],
        );
        let signature = encode(
            tag::BIT_STRING,
            &[&[0], &signer.sign(&list).map_err(failed)?],
        );
        Crl::from_der(encode(tag::SEQUENCE, &[&list, &algorithm, &signature]))
    }

    /// With its `AlgorithmIdentifier`.
    fn crl_signer(&self) -> Option<(Box<dyn rustls::sign::Signer>, Vec<u8>)> {
        use SignatureScheme as S;
        let schemes = [
            S::RSA_PKCS1_SHA256,
            S::ECDSA_NISTP256_SHA256,
            S::ECDSA_NISTP384_SHA384,
            S::ECDSA_NISTP521_SHA512,
            S::ED25519,
        ];
        let signer = self.private_key().signer().choose_scheme(&schemes)?;
        let mut known = tls_provider()
            .signature_verification_algorithms
            .mapping
            .iter();
        let algorithm = known
            .find(|(scheme, _)| *scheme == signer.scheme())?
            .1
            .first()?
            .signature_alg_id();
        Some((signer, encode(tag::SEQUENCE, &[&algorithm])))
    }
}

fn check_issuer(certificate: &Certificate, issuer: &Certificate) -> Result<(), Error> {
    let is_signed = certificate.is_signed_by(issuer.public_key())
        || signature::unsupported(certificate.as_der()).is_some();
    let cause = if certificate.public_key() == issuer.public_key() {
        "is the issuer itself; to withdraw a root, stop trusting it".into()
    } else if certificate.issuer_name_hash() != issuer.subject_name_hash() {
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

/// Its entries are about to be signed, so they must be this CA's own word.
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

fn entries(previous: Option<&Crl>, revoked: &[Certificate], date: &[u8]) -> Vec<u8> {
    let is_new =
        |serial: &Vec<u8>| previous.and_then(|crl| crl.listing(serial)) != Some(Listing::Revoked);
    let mut new: Vec<_> = revoked
        .iter()
        .map(|found| found.parsed().raw_serial().to_vec())
        .filter(is_new)
        .collect();
    new.sort_unstable();
    new.dedup();
    let replaced: HashSet<_> = new
        .iter()
        .map(|serial| asn1::shortest_integer(serial))
        .collect();

    let (mut entries, mut rest) = (Vec::new(), previous.map_or(&[][..], Crl::entry_bytes));
    while let (before, Some(entry)) = (rest, Entry::take(&mut rest)) {
        if !replaced.contains(entry.serial) {
            entries.extend_from_slice(&before[..before.len() - rest.len()]);
        }
    }
    entries.extend(
        new.iter()
            .flat_map(|serial| encode(tag::SEQUENCE, &[&encode(tag::INTEGER, &[serial]), date])),
    );
    entries
}

fn extensions(previous: Option<&Crl>, issuer: &Certificate) -> Vec<u8> {
    let extension = |id: u8, critical: &[u8], value: &[u8]| {
        encode(
            tag::SEQUENCE,
            &[
                &encode(tag::OID, &[&[85, 29, id]]),
                critical,
                &encode(tag::OCTET_STRING, &[value]),
            ],
        )
    };
    let number = previous.map_or_else(BigUint::default, |crl| {
        BigUint::from_bytes_be(&crl.summary().number)
    }) + 1u8;
    let number = [&[0], &number.to_bytes_be()[..]].concat();
    let mut all = extension(
        CRL_NUMBER,
        &[],
        &encode(tag::INTEGER, &[asn1::shortest_integer(&number)]),
    );
    if let Some(id) = issuer.key_id() {
        all.extend(extension(
            AUTHORITY_KEY_ID,
            &[],
            &encode(tag::SEQUENCE, &[&encode(0x80, &[&id])]),
        ));
    }
    if let Some(scope) = previous
        .map(|crl| &crl.summary().distribution_point)
        .filter(|scope| !scope.is_empty())
    {
        all.extend(extension(
            ISSUING_DISTRIBUTION_POINT,
            &[tag::BOOLEAN, 1, 0xff],
            scope,
        ));
    }
    encode(0xa0, &[&encode(tag::SEQUENCE, &[&all])])
}

/// RFC 5280 section 5.1.2.4: UTCTime until 2049.
fn time(time: SystemTime) -> Result<Vec<u8>, Error> {
    let time = Duration::from_secs(
        time.duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs(),
    );
    let short = UtcTime::from_unix_duration(time).and_then(|time| time.to_der());
    short
        .or_else(|_| GeneralizedTime::from_unix_duration(time)?.to_der())
        .map_err(failed)
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Unsupported,
        format_args!("the CRL could not be made: {cause}"),
    )
}
