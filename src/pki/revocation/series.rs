//! The CRLs of one key and scope: which are current, and what they say together.

use x509_parser::prelude::X509Certificate;

use crate::pki::crl::{Listing, Reasons};
use crate::pki::{Crl, PublicKey};

pub(super) struct Series<'a> {
    pub(super) key: &'a PublicKey,
    /// Never empty. Their signatures have been verified.
    crls: Vec<&'a Crl>,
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

    pub(super) fn takes(&self, key: &PublicKey, crl: &Crl) -> bool {
        self.key == key && self.crls[0].has_scope_of(crl)
    }

    pub(super) fn push(&mut self, crl: &'a Crl) {
        self.crls.push(crl);
    }

    /// A CRL with a flaw revokes too: its issuer signed that entry, and doubt keeps a peer out.
    pub(super) fn revokes(&self, serial: &[u8]) -> bool {
        self.crls.iter().any(|crl| match crl.listing(serial) {
            None => false,
            Some(Listing::Released) if crl.is_delta() => false,
            Some(Listing::OnHold) if self.is_absorbed(crl) || self.lifts_hold(crl, serial) => false,
            Some(_) => !self
                .successors(crl)
                .any(|newer| self.leaves_no_gap(crl, newer)),
        })
    }

    pub(super) fn is_usable(&self) -> bool {
        self.current().next().is_some()
    }

    pub(super) fn has_complete(&self) -> bool {
        self.current().any(|crl| !crl.is_delta())
    }

    pub(super) fn has_expired(&self) -> bool {
        self.current().any(|crl| crl.has_expired(self.now))
    }

    pub(super) fn has_replaced(&self, crl: &Crl) -> bool {
        self.crls.contains(&crl) && (self.successors(crl).next().is_some() || self.is_absorbed(crl))
    }

    /// Whether `crl` has been replaced, and nothing is lost without it.
    pub(super) fn can_spare(&self, crl: &Crl) -> bool {
        self.crls.contains(&crl)
            && (self.is_absorbed(crl)
                || self
                    .successors(crl)
                    .any(|newer| self.leaves_no_gap(crl, newer)))
    }

    pub(super) fn reasons_for(&self, certificate: &X509Certificate<'_>) -> Reasons {
        self.crls[0].summary().scope.reasons_for(certificate)
    }

    fn current(&self) -> impl Iterator<Item = &'a Crl> {
        let is_newest =
            |crl: &&Crl| self.successors(crl).next().is_none() && !self.is_absorbed(crl);
        self.crls
            .iter()
            .copied()
            .filter(|crl| crl.flaw().is_none())
            .filter(is_newest)
    }

    /// One that was made ahead of its time knows nothing of what was revoked since, so it replaces
    /// none until then.
    fn effective(&self) -> impl Iterator<Item = &'a Crl> {
        self.crls
            .iter()
            .copied()
            .filter(|crl| crl.flaw().is_none() && crl.summary().this_update <= self.now)
    }

    fn successors(&self, crl: &Crl) -> impl Iterator<Item = &'a Crl> {
        self.effective().filter(move |other| {
            other.is_delta() == crl.is_delta() && other.recency() > crl.recency()
        })
    }

    /// Whether all that `older` revokes can be learnt without it.
    fn leaves_no_gap(&self, older: &Crl, newer: &Crl) -> bool {
        newer.is_numbered_after(older)
            && (!newer.has_later_base_than(older) || self.is_absorbed(older))
    }

    /// Whether `delta` is one, and a complete CRL has come since.
    fn is_absorbed(&self, delta: &Crl) -> bool {
        delta.is_delta() && self.effective().any(|crl| crl.absorbs(delta))
    }

    /// RFC 5280 section 5.2.4 says when a delta fits its base.
    fn lifts_hold(&self, base: &Crl, serial: &[u8]) -> bool {
        let fits = |delta: &Crl| {
            (delta.summary().base_number..delta.summary().number).contains(&base.summary().number)
                && base.summary().has_number
                && !base.is_delta()
        };
        let mut deltas = self
            .effective()
            .filter(|crl| crl.is_delta() && self.successors(crl).next().is_none());
        deltas.any(|delta| {
            fits(delta)
                && !delta.has_expired(self.now)
                && delta.listing(serial) == Some(Listing::Released)
        })
    }
}
