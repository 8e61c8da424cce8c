//! One certificate revocation list (RFC 5280 section 5).
//!
//! [`summary`] reads all but the entries, with [`scope`] for the certificates that the CRL covers,
//! and [`entries`] indexes the entries. [`issue`] writes a CRL, and [`reply`] reads those that a
//! server sent. What several CRLs say together is decided in [`revocation`](super::revocation).

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::SystemTime;

use bytes::Bytes;
use x509_parser::num_bigint::BigUint;

use super::text::to_pem;
use super::{Certificate, Error, Fingerprint, PublicKey, asn1, name, signature};
use crate::support::task::lock;

mod entries;
mod issue;
mod reply;
mod scope;
mod summary;

use entries::Entries;
pub(super) use entries::Listing;
pub(super) use scope::Reasons;
pub(super) use summary::Flaw;
use summary::{CrlNumber, Summary};

/// How many keys a CRL remembers before it forgets those that did not sign it. This is more than
/// any CA has under one name.
const MAX_REMEMBERED_KEYS: usize = 64;

/// A certificate revocation list. Holding one says nothing about who signed it. Clones are cheap.
#[derive(Clone)]
pub struct Crl(Arc<Inner>);

struct Inner {
    der: Bytes,
    summary: Summary,
    /// The index is built on first use. A certificate store never needs it.
    entries: OnceLock<Entries>,
    /// For each key that was tried, whether it signed the CRL. Checking a signature hashes every
    /// entry, so it is done once for a key.
    signed_by: Mutex<HashMap<Fingerprint, bool>>,
}

impl Crl {
    /// Reads one DER CRL. For PEM and other forms, use a [`Reader`](super::Reader).
    pub fn from_der(der: impl Into<Bytes>) -> Result<Self, Error> {
        let der = der.into();
        let summary = Summary::of(&der).ok_or_else(|| Error::malformed("the CRL is damaged"))?;
        Ok(Self(Arc::new(Inner {
            der,
            summary,
            entries: OnceLock::new(),
            signed_by: Mutex::default(),
        })))
    }

    /// The CRL as it was signed.
    pub fn as_der(&self) -> &[u8] {
        &self.0.der
    }

    /// The CRL as PEM.
    pub fn to_pem(&self) -> String {
        to_pem("X509 CRL", self.as_der())
    }

    /// The issuer's name, for people to read.
    pub fn issuer(&self) -> String {
        name::to_text(&self.summary().issuer)
    }

    /// When the CRL was issued.
    pub fn this_update(&self) -> SystemTime {
        asn1::system_time(self.summary().this_update)
    }

    /// When the CRL expires, if it does.
    pub fn next_update(&self) -> Option<SystemTime> {
        self.summary().next_update.map(asn1::system_time)
    }

    /// The CRL's number, if it has one. It prints in decimal, and may have 160 bits.
    pub fn number(&self) -> Option<impl fmt::Display + use<>> {
        let summary = self.summary();
        summary
            .has_number
            .then(|| BigUint::from_bytes_be(&summary.number))
    }

    /// Whether the CRL lists only the changes since a complete CRL.
    pub fn is_delta(&self) -> bool {
        self.summary().is_delta
    }

    /// How many entries the CRL has. The first call reads them all.
    pub fn entry_count(&self) -> usize {
        self.entries().count
    }

    /// The DER, in a form that is cheap to clone.
    pub(crate) fn bytes(&self) -> &Bytes {
        &self.0.der
    }

    pub(crate) fn summary(&self) -> &Summary {
        &self.0.summary
    }

    /// A key that sorts the CRLs of one scope with the oldest first: by date, and then by number.
    pub(crate) fn recency(&self) -> (i64, CrlNumber) {
        (self.summary().this_update, self.summary().number)
    }

    pub(super) fn has_expired(&self, now: i64) -> bool {
        self.summary().next_update.is_some_and(|end| end <= now)
    }

    /// Whether the two CRLs have the same issuer's name and issuing distribution point.
    pub(super) fn has_scope_of(&self, other: &Self) -> bool {
        let ours = self.summary();
        let theirs = other.summary();
        ours.issuer_name_hash == theirs.issuer_name_hash
            && ours.distribution_point == theirs.distribution_point
    }

    /// Whether the CRL and `certificate` name the same issuer. No signature is checked.
    pub(crate) fn names_issuer_of(&self, certificate: &Certificate) -> bool {
        self.summary().issuer_name_hash == certificate.issuer_name_hash()
    }

    /// Whether the CRL's number, if it has one, agrees that `older` came first.
    ///
    /// Where the dates and the numbers disagree, neither CRL is known to be the older.
    pub(super) fn is_numbered_after(&self, older: &Self) -> bool {
        !self.summary().has_number || self.summary().number >= older.summary().number
    }

    /// Whether this is a delta on a later base than that of `older`.
    ///
    /// Such a delta leaves out what went into its base, so it may list less than `older` does.
    pub(super) fn has_later_base_than(&self, older: &Self) -> bool {
        self.summary().base_number > older.summary().base_number
    }

    /// Whether this CRL is complete and has come since `delta`, which must have its key and scope.
    pub(super) fn absorbs(&self, delta: &Self) -> bool {
        let ours = self.summary();
        let theirs = delta.summary();
        let is_later = ours.this_update >= theirs.this_update && ours.number >= theirs.number;
        !ours.is_delta && theirs.is_delta && theirs.has_number && is_later
    }

    /// Whether this delta may be combined with `base`, which must have its key and scope (RFC 5280
    /// section 5.2.4).
    pub(super) fn adds_to(&self, base: &Self) -> bool {
        let delta = self.summary();
        let base = base.summary();
        let fitting_numbers = delta.base_number..delta.number;
        !base.is_delta && base.has_number && fitting_numbers.contains(&base.number)
    }

    /// Looks `certificate` up in the entries and the scope, for the fuzzer. They are otherwise read
    /// only under a valid signature, which no fuzzer can make.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn consult(&self, certificate: &Certificate) {
        let parsed = certificate.parsed();
        self.listing(parsed.raw_serial());
        self.summary().scope.reasons_for(&parsed);
    }

    /// Why the CRL cannot show that a certificate is good, if there is such a reason.
    pub(super) fn flaw(&self) -> Option<Flaw> {
        self.summary().flaw.or(self.entries().flaw)
    }

    /// What the CRL says of the certificate whose serial number has these content octets.
    pub(super) fn listing(&self, serial: &[u8]) -> Option<Listing> {
        self.entries().find(self.entry_bytes(), serial)
    }

    pub(super) fn is_signed_by(&self, key: &PublicKey) -> bool {
        // The lock is held during the check, so that other threads wait and do not repeat it.
        let mut known = lock(&self.0.signed_by);
        if known.len() >= MAX_REMEMBERED_KEYS {
            known.retain(|_, is_signer| *is_signer);
        }
        *known
            .entry(key.fingerprint())
            .or_insert_with(|| signature::is_by(self.as_der(), key))
    }

    fn entries(&self) -> &Entries {
        self.0
            .entries
            .get_or_init(|| Entries::index(self.entry_bytes(), &self.summary().issuer))
    }

    fn entry_bytes(&self) -> &[u8] {
        &self.0.der[self.summary().entries.clone()]
    }
}

impl PartialEq for Crl {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.as_der() == other.as_der()
    }
}

impl Eq for Crl {}

impl fmt::Debug for Crl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Crl")
            .field("bytes", &self.as_der().len())
            .finish_non_exhaustive()
    }
}
