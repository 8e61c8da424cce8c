use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use x509_parser::prelude::{FromDer, GeneralName, ParsedExtension, X509Certificate};

use super::text::to_pem;
use super::{Error, PublicKey, der};

/// An X.509 certificate. Holding one says nothing about whether it is trusted. Clones are cheap.
#[derive(Clone, PartialEq, Eq)]
pub struct Certificate(Arc<Inner>);

#[derive(PartialEq, Eq)]
struct Inner {
    der: Box<[u8]>,
    key: PublicKey,
    names: Vec<Name>,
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
        let parsed = match X509Certificate::from_der(der) {
            Ok(([], parsed)) => parsed,
            Ok(_) => return Err(Error::malformed("other data follows the certificate")),
            Err(error) => return Err(Error::malformed(format_args!("the certificate is damaged ({error})"))),
        };
        let key = PublicKey::from_der(parsed.public_key().raw)?;
        Ok(Self(Arc::new(Inner { der: der.into(), key, names: names(&parsed) })))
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
            Name::Common(text) | Name::Dns(text) | Name::Email(text) | Name::Uri(text) => Some(&**text),
            Name::Ip(_) | Name::SubjectEmail(_) => None,
        });
        texts.filter(|text| seen.insert(*text)).collect()
    }

    /// The end of its validity. A pin does not look at it.
    pub fn not_after(&self) -> SystemTime {
        UNIX_EPOCH
            + Duration::from_secs(self.parsed().validity().not_after.timestamp().try_into().unwrap_or(0))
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
        X509Certificate::from_der(self.as_der()).expect("it parsed when it was read").1
    }

    /// Whether it can stand at the top of a path. Version 1 has no way to say CA:TRUE.
    pub(crate) fn may_issue(&self) -> bool {
        let parsed = self.parsed();
        parsed.is_ca() || parsed.version() == x509_parser::x509::X509Version::V1
    }

    /// The http and https URLs of its CRL distribution points.
    pub(crate) fn crl_urls(&self) -> Vec<http::Uri> {
        let parsed = self.parsed();
        let points = parsed.extensions().iter().flat_map(|extension| match extension.parsed_extension() {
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

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificate").field("names", &self.names()).field("key", &self.0.key).finish()
    }
}

pub(crate) fn web_url(name: &GeneralName<'_>) -> Option<http::Uri> {
    let GeneralName::URI(url) = name else { return None };
    url.parse().ok().filter(crate::fetch::is_web)
}

fn names(certificate: &X509Certificate<'_>) -> Vec<Name> {
    let subject = certificate.subject();
    let common =
        subject.iter_common_name().filter_map(|name| der::string(name.attr_value())).map(Name::Common);
    let email =
        subject.iter_email().filter_map(|name| der::string(name.attr_value())).map(Name::SubjectEmail);
    let alternative =
        certificate.extensions().iter().flat_map(|extension| match extension.parsed_extension() {
            ParsedExtension::SubjectAlternativeName(names) => &names.general_names[..],
            _ => &[],
        });
    let alternative = alternative.filter_map(|name| match *name {
        GeneralName::DNSName(name) => Some(Name::Dns(name.into())),
        GeneralName::RFC822Name(name) => Some(Name::Email(name.into())),
        GeneralName::URI(name) => Some(Name::Uri(name.into())),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok().map(Name::Ip)
        }
        _ => None,
    });
    common.chain(alternative).chain(email).collect()
}
