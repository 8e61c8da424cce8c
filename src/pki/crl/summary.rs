//! All of a CRL but its entries, of which there can be millions (RFC 5280 sections 5.1 and 5.2).

use std::fmt;
use std::ops::Range;

use const_oid::db::rfc5280::{ID_CE_DELTA_CRL_INDICATOR, ID_CE_ISSUING_DISTRIBUTION_POINT};
use der::Tag;
use x509_parser::prelude::{ASN1Time, FromDer, ParsedExtension, X509Extension};

use super::scope::Scope;
use crate::pki::asn1::{self, Element};
use crate::pki::name::NameHash;

/// The tag number of `crlExtensions` in a `TBSCertList`.
pub(super) const EXTENSIONS: u32 = 0;

/// A CRL's number, which RFC 5280 section 5.2.3 allows 20 octets. It is big-endian with leading
/// zeros, so that arrays compare as the numbers do.
pub(crate) type CrlNumber = [u8; 20];

/// The fields and extensions of a CRL, which are read once. Times are in seconds since 1970.
#[derive(Default)]
pub(crate) struct Summary {
    /// The issuer's name, in DER.
    pub(crate) issuer: Vec<u8>,
    pub(in crate::pki) issuer_name_hash: NameHash,
    /// The identifier of the key that the CRL claims to be signed with.
    pub(crate) authority_key_id: Option<Vec<u8>>,
    /// The issuing distribution point in DER, or nothing if the CRL has none. Two CRLs of one
    /// issuer have the same scope if these bytes are equal.
    pub(crate) distribution_point: Vec<u8>,
    /// Which of the issuer's certificates `distribution_point` limits the CRL to.
    pub(in crate::pki) scope: Scope,
    pub(crate) this_update: i64,
    pub(super) next_update: Option<i64>,
    /// The CRL's number, or zero if `has_number` is false.
    pub(crate) number: CrlNumber,
    pub(in crate::pki) has_number: bool,
    pub(crate) is_delta: bool,
    /// For a delta, the number of the oldest complete CRL that it adds to. Otherwise it is zero.
    pub(in crate::pki) base_number: CrlNumber,
    /// Where the entries are in the CRL's DER.
    pub(super) entries: Range<usize>,
    /// The first flaw that was found outside the entries.
    pub(super) flaw: Option<Flaw>,
}

/// Why a CRL cannot show that a certificate is good, even if its signature is valid.
///
/// Such a CRL still revokes the certificates that it can be seen to list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::pki) enum Flaw {
    /// Some part of the CRL cannot be read.
    Damaged,
    /// The CRL may list the certificates of other issuers, which is not supported.
    Indirect,
    /// The CRL or an entry has a critical extension that is not understood.
    CriticalExtension,
}

impl Summary {
    /// Reads a DER CRL, or returns `None` if its structure is damaged.
    ///
    /// Lesser damage is recorded as a flaw. The CRL then loads, and affects only the certificates
    /// of its own issuer.
    pub(super) fn of(crl: &[u8]) -> Option<Self> {
        let [content, _algorithm, signature] = asn1::fields(crl)?[..] else {
            return None;
        };
        if !signature.is(Tag::BitString) {
            return None;
        }

        let mut fields = content.children()?.into_iter().peekable();
        let _version = fields.next_if(|field| field.is(Tag::Integer));
        let _algorithm = fields.next()?;
        let issuer = fields.next().filter(|field| field.is(Tag::Sequence))?;
        let this_update = fields.next()?;
        let mut summary = Self {
            issuer: issuer.raw.to_vec(),
            issuer_name_hash: NameHash::of(issuer.raw),
            this_update: timestamp(&this_update)?,
            ..Self::default()
        };

        // The remaining fields are optional.
        if let Some(next_update) = fields.next_if(Element::is_time) {
            summary.next_update = timestamp(&next_update);
            if summary.next_update.is_none() {
                summary.note(Flaw::Damaged);
            }
        }
        if let Some(entries) = fields.next_if(|field| field.is(Tag::Sequence)) {
            summary.entries = asn1::range_in(crl, entries.content)?;
        }
        if let Some(extensions) = fields.next_if(|field| field.is_context(EXTENSIONS)) {
            for extension in asn1::fields(extensions.content)? {
                let (_, extension) = X509Extension::from_der(extension.raw).ok()?;
                if let Err(flaw) = summary.read_extension(&extension) {
                    summary.note(flaw);
                }
            }
        }
        if fields.next().is_some() {
            summary.note(Flaw::Damaged);
        }
        Some(summary)
    }

    fn read_extension(&mut self, extension: &X509Extension<'_>) -> Result<(), Flaw> {
        let id = extension.oid.as_bytes();
        match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(authority) => {
                self.authority_key_id = authority.key_identifier.as_ref().map(|id| id.0.to_vec());
            }
            ParsedExtension::CRLNumber(number) => {
                self.number = crl_number(&number.to_bytes_be());
                self.has_number = true;
            }
            _ if id == ID_CE_DELTA_CRL_INDICATOR.as_bytes() => {
                self.is_delta = true;
                let base = asn1::split_first(extension.value).ok_or(Flaw::Damaged)?;
                self.base_number = crl_number(base.content);
            }
            _ if id == ID_CE_ISSUING_DISTRIBUTION_POINT.as_bytes() => {
                self.distribution_point = extension.value.to_vec();
                self.scope = Scope::read(extension.value, &self.issuer)?;
            }
            // This is of no use here, but it is no flaw when it is critical.
            ParsedExtension::IssuerAlternativeName(_) => {}
            _ if extension.critical => return Err(Flaw::CriticalExtension),
            _ => {}
        }
        Ok(())
    }

    /// Records `flaw`, unless an earlier one was found.
    fn note(&mut self, flaw: Flaw) {
        self.flaw.get_or_insert(flaw);
    }
}

fn timestamp(field: &Element<'_>) -> Option<i64> {
    let (_, time) = ASN1Time::from_der(field.raw).ok()?;
    Some(time.timestamp())
}

/// Pads big-endian `octets` with zeros. Of a number that is too long, the low octets are kept.
fn crl_number(octets: &[u8]) -> CrlNumber {
    let mut number = CrlNumber::default();
    for (slot, octet) in number.iter_mut().rev().zip(octets.iter().rev()) {
        *slot = *octet;
    }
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
