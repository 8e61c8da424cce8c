use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use rustls::pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, GeneralName, ParsedExtension, X509Certificate};

use super::name::{self, NameHash};
use super::text::to_pem;
use super::{Error, PublicKey, Purpose, asn1, signature, trust_settings};

/// An X.509 certificate. Holding one says nothing about whether it is trusted. Clones are cheap.
#[derive(Clone)]
pub struct Certificate(Arc<Inner>);

struct Inner {
    der: Box<[u8]>,
    key: PublicKey,
    names: Vec<Name>,
    /// By the trust settings that it was saved with.
    rejected: Vec<Purpose>,
    /// The subject's and the issuer's.
    name_hashes: OnceLock<[NameHash; 2]>,
    is_self_signed: OnceLock<bool>,
}

/// A name that a certificate gives its subject.
#[derive(PartialEq, Eq)]
pub(crate) enum Name {
    Common(String),
    Dns(String),
    Email(String),
    Uri(String),
    Ip(IpAddr),
    /// The legacy `emailAddress` attribute of the subject.
    SubjectEmail(String),
}

impl Certificate {
    /// Reads one DER certificate. For PEM and other forms, use a [`Reader`](super::Reader).
    pub fn from_der(der: &[u8]) -> Result<Self, Error> {
        Self::new(der, Vec::new())
    }

    /// Reads a certificate that OpenSSL's trust settings may follow.
    pub(super) fn from_trusted_der(input: &[u8]) -> Result<Self, Error> {
        let Some(settings) = asn1::split_first(input)
            .map(|first| first.rest)
            .filter(|rest| !rest.is_empty())
        else {
            return Self::from_der(input);
        };
        let damaged = || Error::malformed("the certificate's trust settings are damaged");
        Self::new(
            &input[..input.len() - settings.len()],
            trust_settings::rejected(settings).ok_or_else(damaged)?,
        )
    }

    fn new(der: &[u8], rejected: Vec<Purpose>) -> Result<Self, Error> {
        let parsed = match X509Certificate::from_der(der) {
            Ok(([], parsed)) => parsed,
            Ok(_) => return Err(Error::malformed("other data follows the certificate")),
            Err(error) => {
                return Err(Error::malformed(format_args!(
                    "the certificate is damaged ({error})"
                )));
            }
        };
        let key = PublicKey::from_der(parsed.public_key().raw)?;
        Ok(Self(Arc::new(Inner {
            der: der.into(),
            key,
            names: names(&parsed),
            rejected,
            name_hashes: OnceLock::new(),
            is_self_signed: OnceLock::new(),
        })))
    }

    /// The certificate as it was signed.
    pub fn as_der(&self) -> &[u8] {
        &self.0.der
    }

    /// The certificate as PEM.
    pub fn to_pem(&self) -> String {
        to_pem("CERTIFICATE", self.as_der())
    }

    /// The key that it certifies.
    pub fn public_key(&self) -> &PublicKey {
        &self.0.key
    }

    /// The common names, then the DNS, email and URI alternative names, each once.
    pub fn names(&self) -> Vec<&str> {
        let mut seen = std::collections::HashSet::new();
        let texts = self.0.names.iter().filter_map(|name| match name {
            Name::Common(text) | Name::Dns(text) | Name::Email(text) | Name::Uri(text) => {
                Some(&**text)
            }
            Name::Ip(_) | Name::SubjectEmail(_) => None,
        });
        texts.filter(|text| seen.insert(*text)).collect()
    }

    /// The end of its validity. A pin does not look at it.
    pub fn not_after(&self) -> SystemTime {
        asn1::system_time(self.parsed().validity().not_after.timestamp())
    }

    /// Its subject's name, for people to read.
    pub fn subject(&self) -> String {
        name::to_text(self.parsed().subject().as_raw())
    }

    /// Its issuer's name, for people to read.
    pub fn issuer(&self) -> String {
        name::to_text(self.parsed().issuer().as_raw())
    }

    /// Whether it says CA:TRUE.
    pub fn is_ca(&self) -> bool {
        self.parsed().is_ca()
    }

    pub(super) fn subject_name_hash(&self) -> NameHash {
        self.name_hashes()[0]
    }

    pub(super) fn issuer_name_hash(&self) -> NameHash {
        self.name_hashes()[1]
    }

    /// Whether its issuer has the name of `other`. No signature is checked.
    pub(crate) fn names_as_issuer(&self, other: &Self) -> bool {
        self.issuer_name_hash() == other.subject_name_hash()
    }

    /// Whether `other` has the name of this certificate's issuer, and its key signed it.
    pub(super) fn is_issued_by(&self, other: &Self) -> bool {
        self.names_as_issuer(other) && self.is_signed_by(other.public_key())
    }

    fn name_hashes(&self) -> &[NameHash; 2] {
        self.0.name_hashes.get_or_init(|| {
            let parsed = self.parsed();
            [parsed.subject(), parsed.issuer()].map(|name| NameHash::of(name.as_raw()))
        })
    }

    pub(super) fn key_id(&self) -> Option<Vec<u8>> {
        self.parsed()
            .extensions()
            .iter()
            .find_map(|extension| match extension.parsed_extension() {
                ParsedExtension::SubjectKeyIdentifier(id) => Some(id.0.to_vec()),
                _ => None,
            })
    }

    pub(super) fn is_signed_by(&self, key: &PublicKey) -> bool {
        signature::is_by(self.as_der(), key)
    }

    /// Where the signature cannot be checked, as with an old root's SHA-1, the names decide.
    pub(crate) fn is_self_signed(&self) -> bool {
        *self.0.is_self_signed.get_or_init(|| {
            self.subject_name_hash() == self.issuer_name_hash()
                && (signature::unsupported(self.as_der()).is_some()
                    || self.is_signed_by(self.public_key()))
        })
    }

    pub(super) fn is_in_date(&self, now: i64) -> bool {
        let validity = self.parsed().validity().clone();
        (validity.not_before.timestamp()..=validity.not_after.timestamp()).contains(&now)
    }

    pub(super) fn allows_crl_signing(&self) -> bool {
        let parsed = self.parsed();
        parsed
            .key_usage()
            .is_ok_and(|usage| usage.map_or(parsed.is_ca(), |usage| usage.value.crl_sign()))
    }

    pub(crate) fn is_rejected_for(&self, purpose: Purpose) -> bool {
        self.0.rejected.contains(&purpose)
    }

    /// Its issuer's name, unless that is its own.
    pub(crate) fn other_issuer(&self) -> Option<Vec<u8>> {
        let parsed = self.parsed();
        Some(parsed.issuer().as_raw())
            .filter(|issuer| *issuer != parsed.subject().as_raw())
            .map(<[u8]>::to_vec)
    }

    pub(crate) fn typed_names(&self) -> &[Name] {
        &self.0.names
    }

    pub(crate) fn parsed(&self) -> X509Certificate<'_> {
        X509Certificate::from_der(self.as_der())
            .expect("it parsed when it was read")
            .1
    }

    /// Whether it can stand at the top of a path. Version 1 has no way to say CA:TRUE.
    pub(crate) fn may_issue(&self) -> bool {
        let parsed = self.parsed();
        parsed.is_ca() || parsed.version() == x509_parser::x509::X509Version::V1
    }

    /// The http and https URLs of its CRL distribution points.
    pub(crate) fn crl_urls(&self) -> Vec<http::Uri> {
        let parsed = self.parsed();
        let points =
            parsed
                .extensions()
                .iter()
                .flat_map(|extension| match extension.parsed_extension() {
                    ParsedExtension::CRLDistributionPoints(points) => &points.points[..],
                    _ => &[],
                });
        let names = points.flat_map(|point| match &point.distribution_point {
            Some(x509_parser::extensions::DistributionPointName::FullName(names)) => &names[..],
            _ => &[],
        });
        names.filter_map(web_url).collect()
    }

    pub(crate) fn borrowed_der(&self) -> CertificateDer<'_> {
        self.as_der().into()
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.as_der() == other.as_der()
    }
}

impl Eq for Certificate {}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificate")
            .field("names", &self.names())
            .field("key", &self.0.key)
            .finish()
    }
}

pub(crate) fn web_url(name: &GeneralName<'_>) -> Option<http::Uri> {
    let GeneralName::URI(url) = name else {
        return None;
    };
    url.parse().ok().filter(crate::fetch::is_web)
}

fn names(certificate: &X509Certificate<'_>) -> Vec<Name> {
    let subject = certificate.subject();
    let common = subject
        .iter_common_name()
        .filter_map(|name| asn1::string(name.attr_value()))
        .map(Name::Common);
    let email = subject
        .iter_email()
        .filter_map(|name| asn1::string(name.attr_value()))
        .map(Name::SubjectEmail);
    let alternative =
        certificate
            .extensions()
            .iter()
            .flat_map(|extension| match extension.parsed_extension() {
                ParsedExtension::SubjectAlternativeName(names) => &names.general_names[..],
                _ => &[],
            });
    let alternative = alternative.filter_map(|name| match *name {
        GeneralName::DNSName(name) => Some(Name::Dns(name.into())),
        GeneralName::RFC822Name(name) => Some(Name::Email(name.into())),
        GeneralName::URI(name) => Some(Name::Uri(name.into())),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .ok()
                .map(Name::Ip)
        }
        _ => None,
    });
    common.chain(alternative).chain(email).collect()
}
