//! The entries of a CRL (RFC 5280 section 5.3), indexed by serial number.

use std::ops::Range;

use memchr::memmem;

use super::Flaw;
use crate::pki::asn1::{self, tag};

const REASON_CODE: &[u8] = &[85, 29, 21];
const HOLD_INSTRUCTION: &[u8] = &[85, 29, 23];
const INVALIDITY_DATE: &[u8] = &[85, 29, 24];
const CERTIFICATE_ISSUER: &[u8] = &[85, 29, 29];

/// What an entry says of its certificate, the gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::pki) enum Listing {
    Revoked,
    OnHold,
    /// `removeFromCRL`.
    Released,
}

#[derive(Default)]
pub(super) struct Entries {
    /// Where each serial number is in the list, sorted by that number and then by the listing.
    index: Vec<(Range<usize>, Listing)>,
    pub(super) count: usize,
    pub(super) flaw: Option<Flaw>,
}

impl Entries {
    pub(super) fn index(list: &[u8], issuer: &[u8]) -> Self {
        let (mut entries, mut rest, mut is_own) = (Self::default(), list, true);
        while !rest.is_empty() {
            let Some(entry) = Entry::take(&mut rest) else {
                entries.flaw = Some(Flaw::Damaged);
                break;
            };
            entries.count += 1;
            entries.flaw = entries.flaw.or(entry.flaw);
            // An issuer holds for the entries that follow, too.
            is_own = entry
                .issuer
                .map_or(is_own, |names| memmem::find(names, issuer).is_some());
            if is_own {
                entries
                    .index
                    .extend(asn1::range_in(list, entry.serial).map(|at| (at, entry.listing)));
            }
        }
        entries
            .index
            .sort_unstable_by_key(|(at, listing)| (&list[at.start..at.end], *listing));
        entries
    }

    pub(super) fn find(&self, list: &[u8], serial: &[u8]) -> Option<Listing> {
        let serial = asn1::shortest_integer(serial);
        let first = self
            .index
            .partition_point(|(at, _)| list[at.clone()] < *serial);
        self.index
            .get(first)
            .filter(|(at, _)| list[at.clone()] == *serial)
            .map(|(_, listing)| *listing)
    }
}

pub(super) struct Entry<'a> {
    pub(super) serial: &'a [u8],
    pub(super) listing: Listing,
    issuer: Option<&'a [u8]>,
    flaw: Option<Flaw>,
}

impl<'a> Entry<'a> {
    /// Takes the first entry off `list`.
    pub(super) fn take(list: &mut &'a [u8]) -> Option<Self> {
        let mut fields = asn1::take(list, tag::SEQUENCE)?;
        let serial = asn1::shortest_integer(asn1::take(&mut fields, tag::INTEGER)?);
        let mut entry = Self {
            serial,
            listing: Listing::Revoked,
            issuer: None,
            flaw: None,
        };
        if entry.read_extensions(fields).is_none() {
            (entry.listing, entry.flaw) = (Listing::Revoked, Some(Flaw::Damaged));
        }
        Some(entry)
    }

    fn read_extensions(&mut self, from_date: &'a [u8]) -> Option<()> {
        let mut rest = asn1::split(from_date)?.rest;
        let mut extensions = if rest.is_empty() {
            rest
        } else {
            asn1::take(&mut rest, tag::SEQUENCE)?
        };
        while !extensions.is_empty() {
            let mut fields = asn1::take(&mut extensions, tag::SEQUENCE)?;
            let id = asn1::take(&mut fields, tag::OID)?;
            let is_critical = asn1::take(&mut fields, tag::BOOLEAN).is_some_and(|flag| flag != [0]);
            match (id, asn1::take(&mut fields, tag::OCTET_STRING)?) {
                (REASON_CODE, [tag::ENUMERATED, 1, 6]) => self.listing = Listing::OnHold,
                (REASON_CODE, [tag::ENUMERATED, 1, 8]) => self.listing = Listing::Released,
                (REASON_CODE | HOLD_INSTRUCTION | INVALIDITY_DATE, _) => {}
                (CERTIFICATE_ISSUER, names) => {
                    (self.issuer, self.flaw) = (Some(names), Some(Flaw::Indirect))
                }
                _ if is_critical => self.flaw = Some(Flaw::CriticalExtension),
                _ => {}
            }
        }
        Some(())
    }
}
