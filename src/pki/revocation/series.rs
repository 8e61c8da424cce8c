//! The CRLs of one key and scope: which are current, and what they say together.

use x509_parser::prelude::X509Certificate;

use crate::pki::crl::{Listing, Reasons};
use crate::pki::{Crl, PublicKey};

/// The CRLs that one key signed for one scope, complete and delta, old and new.
///
/// A complete CRL lists all that is revoked, and a delta lists the changes since a complete CRL,
/// its base. A CRL stops being current in one of two ways:
///
/// - It has a *successor*: a newer CRL of the same kind.
/// - It is a delta and is *absorbed*: a complete CRL has come since.
///
/// Only an [effective](Self::effective) CRL can do either to another. Any CRL can revoke, and it
/// goes on revoking until a newer one surely knows better.
pub(super) struct Series<'a> {
    /// The key that signed every one of the CRLs.
    pub(super) key: &'a PublicKey,
    /// The CRLs, in no order. There is at least one, and their signatures have been verified.
    crls: Vec<&'a Crl>,
    /// The time of the check, in seconds since 1970.
    now: i64,
}

impl<'a> Series<'a> {
    pub(super) fn new(key: &'a PublicKey, first: &'a Crl, now: i64) -> Self {
        Self {
            key,
            crls: vec![first],
            now,
        }
    }

    /// Whether `crl`, which `key` signed, belongs in this series.
    pub(super) fn is_for(&self, key: &PublicKey, crl: &Crl) -> bool {
        self.key == key && self.crls[0].has_scope_of(crl)
    }

    pub(super) fn push(&mut self, crl: &'a Crl) {
        self.crls.push(crl);
    }

    /// Whether some CRL lists `serial`, and no newer one overrides that.
    ///
    /// A CRL that has expired, has a flaw or is dated in the future revokes too. Its issuer signed
    /// that entry, and in doubt a peer is kept out.
    pub(super) fn revokes(&self, serial: &[u8]) -> bool {
        self.crls.iter().any(|crl| match crl.listing(serial) {
            None => false,
            // Only a delta can release. In a complete CRL, such an entry counts as revoking.
            Some(Listing::Released) if crl.is_delta() => false,
            Some(Listing::OnHold) if self.is_absorbed(crl) => false,
            Some(Listing::OnHold) if self.is_hold_lifted(crl, serial) => false,
            Some(_) => !self.has_full_successor(crl),
        })
    }

    /// Whether the series has a CRL that has no flaw and has not been replaced.
    pub(super) fn is_usable(&self) -> bool {
        self.latest_unflawed().next().is_some()
    }

    pub(super) fn has_complete_crl(&self) -> bool {
        self.latest_unflawed().any(|crl| !crl.is_delta())
    }

    /// Whether the latest complete CRL or the latest delta has expired.
    pub(super) fn has_expired(&self) -> bool {
        self.latest_unflawed().any(|crl| crl.has_expired(self.now))
    }

    /// Whether `crl` is in this series, and has a successor or is absorbed.
    pub(super) fn holds_replaced(&self, crl: &Crl) -> bool {
        self.crls.contains(&crl) && self.is_replaced(crl)
    }

    /// Whether `crl` is in this series and has been replaced, and nothing is lost without it.
    pub(super) fn can_spare(&self, crl: &Crl) -> bool {
        self.crls.contains(&crl) && (self.is_absorbed(crl) || self.has_full_successor(crl))
    }

    /// The reasons for revoking for which `certificate` is in the scope of this series.
    pub(super) fn reasons_for(&self, certificate: &X509Certificate<'_>) -> Reasons {
        self.crls[0].summary().scope.reasons_for(certificate)
    }

    /// The CRLs that have no flaw and have not been replaced. They may have expired.
    fn latest_unflawed(&self) -> impl Iterator<Item = &'a Crl> {
        self.crls
            .iter()
            .copied()
            .filter(|crl| crl.flaw().is_none() && !self.is_replaced(crl))
    }

    /// The CRLs that may override others: those that have no flaw and whose date has come.
    ///
    /// A CRL that was made ahead of its date knows nothing of what was revoked in between.
    fn effective(&self) -> impl Iterator<Item = &'a Crl> {
        self.crls
            .iter()
            .copied()
            .filter(|crl| crl.flaw().is_none() && crl.summary().this_update <= self.now)
    }

    fn is_replaced(&self, crl: &Crl) -> bool {
        self.has_successor(crl) || self.is_absorbed(crl)
    }

    /// The effective CRLs that are newer than `crl` and of the same kind, complete or delta.
    fn successors(&self, crl: &Crl) -> impl Iterator<Item = &'a Crl> {
        self.effective().filter(move |other| {
            other.is_delta() == crl.is_delta() && other.recency() > crl.recency()
        })
    }

    fn has_successor(&self, crl: &Crl) -> bool {
        self.successors(crl).next().is_some()
    }

    /// Whether `crl` has a successor with which all that `crl` revokes can be learnt without it.
    ///
    /// A delta on a later base leaves out what went into that base, so it is a full successor only
    /// once a complete CRL has absorbed `crl`.
    fn has_full_successor(&self, crl: &Crl) -> bool {
        self.successors(crl).any(|newer| {
            newer.is_numbered_after(crl)
                && (!newer.has_later_base_than(crl) || self.is_absorbed(crl))
        })
    }

    /// Whether `crl` is a delta, and a complete CRL has come since.
    fn is_absorbed(&self, crl: &Crl) -> bool {
        crl.is_delta() && self.effective().any(|other| other.absorbs(crl))
    }

    /// Whether the newest delta releases `serial`, which `base` has on hold.
    fn is_hold_lifted(&self, base: &Crl, serial: &[u8]) -> bool {
        self.effective()
            .filter(|crl| crl.is_delta() && !self.has_successor(crl))
            .any(|delta| {
                delta.adds_to(base)
                    && !delta.has_expired(self.now)
                    && delta.listing(serial) == Some(Listing::Released)
            })
    }
}
