//! The entries of a CRL (RFC 5280 section 5.3), indexed by serial number.
//!
//! A CRL can have millions of entries, so they stay in its DER and the index only points at them.

use std::ops::Range;

use const_oid::db::rfc5280;
use der::asn1::AnyRef;
use der::{Decode, Tag, Tagged};
use memchr::memmem;

use super::Flaw;
use crate::pki::asn1;

// The extensions of an entry that are understood.
const REASON_CODE: &[u8] = rfc5280::ID_CE_CRL_REASONS.as_bytes();
const HOLD_INSTRUCTION: &[u8] = rfc5280::ID_CE_HOLD_INSTRUCTION_CODE.as_bytes();
const INVALIDITY_DATE: &[u8] = rfc5280::ID_CE_INVALIDITY_DATE.as_bytes();
const CERTIFICATE_ISSUER: &[u8] = rfc5280::ID_CE_CERTIFICATE_ISSUER.as_bytes();

// The two values of `CRLReason` that do not revoke for good (RFC 5280 section 5.3.1).
const CERTIFICATE_HOLD: u8 = 6;
const REMOVE_FROM_CRL: u8 = 8;

/// What an entry says of its certificate. The variants sort with the gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::pki) enum Listing {
    /// The certificate is revoked for good.
    Revoked,
    /// `certificateHold`: the certificate is revoked until a later CRL lifts the hold.
    OnHold,
    /// `removeFromCRL`: a delta CRL lifts a hold of its base.
    Released,
}

/// An index over the entries of one CRL.
///
/// It holds positions, so each method must be given the same `list`: the content of the CRL's
/// `revokedCertificates`.
#[derive(Default)]
pub(super) struct Entries {
    /// The entries for the CRL's own issuer, sorted by serial number and then by listing. So if a
    /// number is listed twice, a search finds the gravest listing.
    index: Vec<IndexedEntry>,
    /// How many entries were read, including those for other issuers.
    pub(super) count: usize,
    /// A flaw of some entry, which makes the whole CRL unusable.
    pub(super) flaw: Option<Flaw>,
}

struct IndexedEntry {
    /// Where the serial number is in the list.
    serial: Range<usize>,
    listing: Listing,
}

impl Entries {
    /// Indexes `list`, as far as it can be read. `issuer` is the DER name of the CRL's issuer.
    pub(super) fn index(list: &[u8], issuer: &[u8]) -> Self {
        let mut entries = Self::default();
        let mut rest = list;
        let mut is_for_own_issuer = true;

        while !rest.is_empty() {
            let Some(entry) = Entry::take(&mut rest) else {
                entries.flaw = Some(Flaw::Damaged);
                break;
            };
            entries.count += 1;
            entries.flaw = entries.flaw.or(entry.flaw);

            // An entry's issuer also applies to the entries that follow (RFC 5280 section 5.3.3).
            if let Some(names) = entry.issuer_names {
                is_for_own_issuer = memmem::find(names, issuer).is_some();
            }
            if is_for_own_issuer && let Some(serial) = asn1::range_in(list, entry.serial) {
                entries.index.push(IndexedEntry {
                    serial,
                    listing: entry.listing,
                });
            }
        }

        entries
            .index
            .sort_unstable_by_key(|entry| (entry.serial_in(list), entry.listing));
        entries
    }

    /// The gravest listing of `serial`, which is the content of an INTEGER.
    pub(super) fn find(&self, list: &[u8], serial: &[u8]) -> Option<Listing> {
        let serial = asn1::shortest_integer(serial);
        let first = self
            .index
            .partition_point(|entry| entry.serial_in(list) < serial);
        let entry = self.index.get(first)?;
        (entry.serial_in(list) == serial).then_some(entry.listing)
    }
}

impl IndexedEntry {
    fn serial_in<'a>(&self, list: &'a [u8]) -> &'a [u8] {
        &list[self.serial.clone()]
    }
}

/// One entry, as it is read from the list.
pub(super) struct Entry<'a> {
    /// The content of the serial number, without padding.
    pub(super) serial: &'a [u8],
    listing: Listing,
    /// The DER `GeneralNames` of its `certificateIssuer`, which only an indirect CRL has.
    issuer_names: Option<&'a [u8]>,
    flaw: Option<Flaw>,
}

impl<'a> Entry<'a> {
    /// Takes the first entry off `list`. Returns `None` if not even its serial number can be read.
    pub(super) fn take(list: &mut &'a [u8]) -> Option<Self> {
        let mut fields = asn1::take(list, Tag::Sequence)?;
        let serial = asn1::take(&mut fields, Tag::Integer)?;
        let mut entry = Self {
            serial: asn1::shortest_integer(serial),
            listing: Listing::Revoked,
            issuer_names: None,
            flaw: None,
        };

        // An entry whose details are damaged is taken at its gravest.
        if entry.read_details(fields).is_none() {
            entry.listing = Listing::Revoked;
            entry.flaw = Some(Flaw::Damaged);
        }
        Some(entry)
    }

    /// Reads what follows the serial number: a date, which is skipped, and any extensions.
    fn read_details(&mut self, details: &'a [u8]) -> Option<()> {
        let mut after_date = asn1::split_first(details)?.rest;
        if after_date.is_empty() {
            return Some(());
        }

        let mut extensions = asn1::take(&mut after_date, Tag::Sequence)?;
        while !extensions.is_empty() {
            let mut fields = asn1::take(&mut extensions, Tag::Sequence)?;
            let id = asn1::take(&mut fields, Tag::ObjectIdentifier)?;
            let is_critical = asn1::take(&mut fields, Tag::Boolean).is_some_and(|flag| flag != [0]);
            let value = asn1::take(&mut fields, Tag::OctetString)?;

            match id {
                REASON_CODE => match reason_code(value) {
                    Some(CERTIFICATE_HOLD) => self.listing = Listing::OnHold,
                    Some(REMOVE_FROM_CRL) => self.listing = Listing::Released,
                    _ => {}
                },
                HOLD_INSTRUCTION | INVALIDITY_DATE => {}
                CERTIFICATE_ISSUER => {
                    self.issuer_names = Some(value);
                    self.flaw = Some(Flaw::Indirect);
                }
                _ if is_critical => self.flaw = Some(Flaw::CriticalExtension),
                _ => {}
            }
        }
        Some(())
    }
}

/// Reads a `CRLReason`, in strict DER, since a reason can only make an entry milder.
fn reason_code(extension: &[u8]) -> Option<u8> {
    let reason = AnyRef::from_der(extension).ok()?;
    match reason.value() {
        [code] if reason.tag() == Tag::Enumerated => Some(*code),
        _ => None,
    }
}
