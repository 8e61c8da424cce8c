//! All of a CRL but its entries, of which there can be millions (RFC 5280 sections 5.1 and 5.2).

use std::fmt;
use std::ops::Range;

use x509_parser::asn1_rs::Tag;
use x509_parser::oid_registry as oid;
use x509_parser::prelude::{ASN1Time, FromDer, ParsedExtension, X509Extension};

use super::scope::Scope;
use crate::pki::asn1::{self, Element};
use crate::pki::name::NameHash;

#[derive(Default)]
pub(crate) struct Summary {
    pub(crate) issuer: Vec<u8>,
    pub(crate) authority_key_id: Option<Vec<u8>>,
    /// The issuing distribution point: which of the issuer's certificates it covers.
    pub(crate) distribution_point: Vec<u8>,
    pub(crate) is_delta: bool,
    pub(crate) this_update: i64,
    /// With leading zeros, so that bytes sort as numbers do. RFC 5280 allows 20 octets.
    pub(crate) number: [u8; 20],
    pub(in crate::pki) has_number: bool,
    /// Of a delta, the oldest complete CRL that it adds to.
    pub(in crate::pki) base_number: [u8; 20],
    pub(in crate::pki) issuer_name_hash: NameHash,
    pub(in crate::pki) scope: Scope,
    pub(super) next_update: Option<i64>,
    pub(super) entries: Range<usize>,
    pub(super) flaw: Option<Flaw>,
}

/// Why a CRL cannot be used, whoever signed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::pki) enum Flaw {
    Damaged,
    Indirect,
    CriticalExtension,
}

impl Summary {
    /// `None` if not even the issuer can be told. Lesser damage is a flaw, which troubles that
    /// issuer alone.
    pub(super) fn of(crl: &[u8]) -> Option<Self> {
        let [list, _algorithm, signature] = asn1::fields(crl)?[..] else {
            return None;
        };
        let fields = list.children().filter(|_| signature.is(Tag::BitString))?;
        let versioned = usize::from(fields.first()?.is(Tag::Integer));
        let [_algorithm, issuer, this_update, ref rest @ ..] = fields[versioned..] else {
            return None;
        };
        let mut summary = Self {
            issuer: issuer.raw.to_vec(),
            issuer_name_hash: NameHash::of(issuer.raw),
            this_update: time(&this_update).filter(|_| issuer.is(Tag::Sequence))?,
            ..Self::default()
        };

        let mut rest = rest.iter().peekable();
        if let Some(end) =
            rest.next_if(|field| field.is(Tag::UtcTime) || field.is(Tag::GeneralizedTime))
        {
            summary.next_update = time(end);
            summary.flaw = summary.next_update.is_none().then_some(Flaw::Damaged);
        }
        if let Some(entries) = rest.next_if(|field| field.is(Tag::Sequence)) {
            summary.entries = asn1::range_in(crl, entries.content)?;
        }
        if let Some(extensions) = rest.next_if(|field| field.is_context(0)) {
            for extension in asn1::fields(extensions.content)? {
                let flaw = summary
                    .read(&X509Extension::from_der(extension.raw).ok()?.1)
                    .err();
                summary.flaw = summary.flaw.or(flaw);
            }
        }
        summary.flaw = summary.flaw.or(rest.next().map(|_| Flaw::Damaged));
        Some(summary)
    }

    fn read(&mut self, extension: &X509Extension<'_>) -> Result<(), Flaw> {
        match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(authority) => {
                self.authority_key_id = authority.key_identifier.as_ref().map(|id| id.0.to_vec());
            }
            ParsedExtension::CRLNumber(number) => {
                (self.number, self.has_number) = (padded(&number.to_bytes_be()), true);
            }
            _ if extension.oid == oid::OID_X509_EXT_DELTA_CRL_INDICATOR => {
                self.is_delta = true;
                self.base_number =
                    padded(asn1::split(extension.value).ok_or(Flaw::Damaged)?.content);
            }
            _ if extension.oid == oid::OID_X509_EXT_ISSUER_DISTRIBUTION_POINT => {
                self.distribution_point = extension.value.to_vec();
                self.scope = Scope::read(extension.value, &self.issuer)?;
            }
            ParsedExtension::IssuerAlternativeName(_) => {}
            _ if extension.critical => return Err(Flaw::CriticalExtension),
            _ => {}
        }
        Ok(())
    }
}

fn time(field: &Element<'_>) -> Option<i64> {
    Some(ASN1Time::from_der(field.raw).ok()?.1.timestamp())
}

fn padded(digits: &[u8]) -> [u8; 20] {
    let mut number = [0; 20];
    number
        .iter_mut()
        .rev()
        .zip(digits.iter().rev())
        .for_each(|(to, digit)| *to = *digit);
    number
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Damaged => "it is damaged",
            Self::Indirect => {
                "it is an indirect CRL; give one that lists only its own issuer's certificates"
            }
            Self::CriticalExtension => "it has a critical extension that is not known here",
        })
    }
}
