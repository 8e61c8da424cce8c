use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use x509_parser::asn1_rs::Tag;
use x509_parser::oid_registry as oid;
use x509_parser::prelude::{ASN1Time, FromDer, ParsedExtension, X509Extension};

use super::text::to_pem;
use super::{Error, der};

/// A certificate revocation list. Holding one says nothing about who signed it. Clones are cheap.
#[derive(Clone, PartialEq, Eq)]
pub struct Crl {
    der: Bytes,
    summary: Arc<Summary>,
}

/// All but the entries, of which there can be millions.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    pub(crate) issuer: Vec<u8>,
    pub(crate) authority_key_id: Option<Vec<u8>>,
    /// The issuing distribution point: which of the issuer's certificates it covers.
    pub(crate) distribution_point: Vec<u8>,
    pub(crate) is_delta: bool,
    pub(crate) this_update: i64,
    /// With leading zeros, so that bytes sort as numbers do. RFC 5280 allows 20 octets.
    pub(crate) number: [u8; 20],
}

impl Crl {
    /// Reads one DER CRL. For PEM and other forms, use a [`Reader`](super::Reader).
    pub fn from_der(der: impl Into<Bytes>) -> Result<Self, Error> {
        let der = der.into();
        let summary = summarize(&der).ok_or_else(|| Error::malformed("the CRL is damaged"))?;
        Ok(Self { der, summary: Arc::new(summary) })
    }

    /// The CRL as it was signed.
    pub fn as_der(&self) -> &[u8] {
        &self.der
    }

    /// The CRL as PEM.
    pub fn to_pem(&self) -> String {
        to_pem("X509 CRL", &self.der)
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.der
    }

    pub(crate) fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Orders the CRLs of one scope, oldest first.
    pub(crate) fn recency(&self) -> (i64, [u8; 20]) {
        (self.summary.this_update, self.summary.number)
    }
}

impl fmt::Debug for Crl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Crl").field("bytes", &self.der.len()).finish_non_exhaustive()
    }
}

/// RFC 5280 section 5.1.
fn summarize(crl: &[u8]) -> Option<Summary> {
    let [list, _algorithm, signature] = der::fields(crl)?[..] else { return None };
    let fields = list.children().filter(|_| signature.is(Tag::BitString))?;
    let versioned = usize::from(fields.first()?.is(Tag::Integer));
    let [_algorithm, issuer, this_update, ref rest @ ..] = fields[versioned..] else { return None };
    let this_update =
        ASN1Time::from_der(this_update.raw).ok().filter(|_| issuer.is(Tag::Sequence))?.1.timestamp();
    let mut summary = Summary { issuer: issuer.raw.to_vec(), this_update, ..Summary::default() };

    let Some(extensions) = rest.iter().find(|field| field.is_context(0)) else { return Some(summary) };
    for extension in der::fields(extensions.content)? {
        let extension = X509Extension::from_der(extension.raw).ok()?.1;
        match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(authority) => {
                summary.authority_key_id = authority.key_identifier.as_ref().map(|id| id.0.to_vec());
            }
            ParsedExtension::CRLNumber(number) => {
                let digits = number.to_bytes_le();
                summary.number.iter_mut().rev().zip(digits).for_each(|(to, digit)| *to = digit);
            }
            _ if extension.oid == oid::OID_X509_EXT_DELTA_CRL_INDICATOR => summary.is_delta = true,
            _ if extension.oid == oid::OID_X509_EXT_ISSUER_DISTRIBUTION_POINT => {
                summary.distribution_point = extension.value.to_vec();
            }
            _ => {}
        }
    }
    Some(summary)
}
