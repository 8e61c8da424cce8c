//! An X.509 certificate, and what the rest of the crate asks of one.

use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use rustls::pki_types::CertificateDer;
use x509_parser::extensions::DistributionPointName;
use x509_parser::prelude::{FromDer, GeneralName, ParsedExtension, X509Certificate};

use super::name::{self, NameHash};
use super::text::to_pem;
use super::{Error, PublicKey, Purpose, asn1, signature, trust_settings};

/// An X.509 certificate. Holding one says nothing about whether it is trusted. Clones are cheap.
#[derive(Clone)]
pub struct Certificate(Arc<Inner>);

/// The DER, with the parts that are needed often. The rest is parsed again when it is asked for,
/// since x509-parser's form borrows from the DER.
struct Inner {
    der: Box<[u8]>,
    key: PublicKey,
    /// The common names, then the alternative names, then the subject's email addresses.
    names: Vec<Name>,
    /// The purposes that are ruled out by the trust settings that the certificate was saved with.
    rejected: Vec<Purpose>,
    name_hashes: OnceLock<NameHashes>,
    /// This is remembered because finding it out checks a signature.
    is_self_signed: OnceLock<bool>,
}

struct NameHashes {
    subject: NameHash,
    issuer: NameHash,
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
        let settings = match asn1::split_first(input) {
            Some(split) if !split.rest.is_empty() => split.rest,
            _ => return Self::from_der(input),
        };
        let rejected = trust_settings::rejected(settings)
            .ok_or_else(|| Error::malformed("the certificate's trust settings are damaged"))?;
        Self::new(&input[..input.len() - settings.len()], rejected)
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
            names: names_in(&parsed),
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

    /// The subject's key.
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

    /// When the certificate expires. A pinned key is trusted regardless.
    pub fn not_after(&self) -> SystemTime {
        asn1::system_time(self.parsed().validity().not_after.timestamp())
    }

    /// The subject's name, for people to read.
    pub fn subject(&self) -> String {
        name::to_text(self.parsed().subject().as_raw())
    }

    /// The issuer's name, for people to read.
    pub fn issuer(&self) -> String {
        name::to_text(self.parsed().issuer().as_raw())
    }

    /// Whether the certificate says CA:TRUE.
    pub fn is_ca(&self) -> bool {
        self.parsed().is_ca()
    }

    pub(super) fn subject_name_hash(&self) -> NameHash {
        self.name_hashes().subject
    }

    pub(super) fn issuer_name_hash(&self) -> NameHash {
        self.name_hashes().issuer
    }

    /// Whether `other` has the name of this certificate's issuer. No signature is checked.
    pub(crate) fn names_as_issuer(&self, other: &Self) -> bool {
        self.issuer_name_hash() == other.subject_name_hash()
    }

    /// Whether `other` has the name of this certificate's issuer, and its key signed it.
    pub(super) fn is_issued_by(&self, other: &Self) -> bool {
        self.names_as_issuer(other) && self.is_signed_by(other.public_key())
    }

    fn name_hashes(&self) -> &NameHashes {
        self.0.name_hashes.get_or_init(|| {
            let parsed = self.parsed();
            NameHashes {
                subject: NameHash::of(parsed.subject().as_raw()),
                issuer: NameHash::of(parsed.issuer().as_raw()),
            }
        })
    }

    /// The subject key identifier, if the certificate has that extension.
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

    /// Whether the certificate names itself as its issuer, and its own key signed it.
    ///
    /// Where the signature cannot be checked, as with an old root's SHA-1, the names decide.
    pub(crate) fn is_self_signed(&self) -> bool {
        *self.0.is_self_signed.get_or_init(|| {
            self.subject_name_hash() == self.issuer_name_hash()
                && (signature::unsupported(self.as_der()).is_some()
                    || self.is_signed_by(self.public_key()))
        })
    }

    /// Whether `now`, in seconds since 1970, is within its validity.
    pub(super) fn is_in_date(&self, now: i64) -> bool {
        let validity = self.parsed().validity().clone();
        (validity.not_before.timestamp()..=validity.not_after.timestamp()).contains(&now)
    }

    /// Whether the key usage has cRLSign. A certificate without a key usage must be a CA's.
    pub(super) fn allows_crl_signing(&self) -> bool {
        let parsed = self.parsed();
        match parsed.key_usage() {
            Ok(Some(usage)) => usage.value.crl_sign(),
            Ok(None) => parsed.is_ca(),
            Err(_) => false,
        }
    }

    /// Whether OpenSSL's trust settings, as read with this copy, rule out `purpose`.
    pub(crate) fn is_rejected_for(&self, purpose: Purpose) -> bool {
        self.0.rejected.contains(&purpose)
    }

    /// The issuer's name in DER, unless it has the same bytes as the subject's.
    pub(crate) fn other_issuer(&self) -> Option<Vec<u8>> {
        let parsed = self.parsed();
        let issuer = parsed.issuer().as_raw();
        (issuer != parsed.subject().as_raw()).then(|| issuer.to_vec())
    }

    pub(crate) fn typed_names(&self) -> &[Name] {
        &self.0.names
    }

    /// Parses the certificate again, so a caller that needs several fields should call this once.
    pub(crate) fn parsed(&self) -> X509Certificate<'_> {
        let (_, parsed) =
            X509Certificate::from_der(self.as_der()).expect("it parsed when it was read");
        parsed
    }

    /// Whether the certificate can stand at the top of a path. Version 1 has no way to say CA:TRUE.
    pub(crate) fn may_issue(&self) -> bool {
        let parsed = self.parsed();
        parsed.is_ca() || parsed.version() == x509_parser::x509::X509Version::V1
    }

    /// The http and https URLs of its CRL distribution points.
    pub(crate) fn crl_urls(&self) -> Vec<http::Uri> {
        let parsed = self.parsed();
        let mut urls = Vec::new();
        for extension in parsed.extensions() {
            let ParsedExtension::CRLDistributionPoints(points) = extension.parsed_extension()
            else {
                continue;
            };
            for point in &points.points {
                if let Some(DistributionPointName::FullName(names)) = &point.distribution_point {
                    urls.extend(names.iter().filter_map(web_url));
                }
            }
        }
        urls
    }

    /// The DER, as rustls and webpki take it.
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

/// The URL in `name`, if that is an http or https URL.
pub(crate) fn web_url(name: &GeneralName<'_>) -> Option<http::Uri> {
    let GeneralName::URI(url) = name else {
        return None;
    };
    url.parse().ok().filter(crate::fetch::is_web)
}

fn names_in(certificate: &X509Certificate<'_>) -> Vec<Name> {
    let subject = certificate.subject();
    let mut names = Vec::new();
    for attribute in subject.iter_common_name() {
        names.extend(asn1::string(attribute.attr_value()).map(Name::Common));
    }
    for extension in certificate.extensions() {
        if let ParsedExtension::SubjectAlternativeName(others) = extension.parsed_extension() {
            names.extend(others.general_names.iter().filter_map(alternative_name));
        }
    }
    for attribute in subject.iter_email() {
        names.extend(asn1::string(attribute.attr_value()).map(Name::SubjectEmail));
    }
    names
}

fn alternative_name(name: &GeneralName<'_>) -> Option<Name> {
    match *name {
        GeneralName::DNSName(name) => Some(Name::Dns(name.into())),
        GeneralName::RFC822Name(name) => Some(Name::Email(name.into())),
        GeneralName::URI(name) => Some(Name::Uri(name.into())),
        GeneralName::IPAddress(octets) => ip_address(octets).map(Name::Ip),
        _ => None,
    }
}

fn ip_address(octets: &[u8]) -> Option<IpAddr> {
    match <[u8; 4]>::try_from(octets) {
        Ok(v4) => Some(v4.into()),
        Err(_) => <[u8; 16]>::try_from(octets).ok().map(IpAddr::from),
    }
}
