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
use summary::Summary;

/// More keys than any CA has under one name.
const MAX_REMEMBERED_KEYS: usize = 64;

/// A certificate revocation list. Holding one says nothing about who signed it. Clones are cheap.
#[derive(Clone)]
pub struct Crl(Arc<Inner>);

struct Inner {
    der: Bytes,
    summary: Summary,
    /// Read when first needed, which in a store is never.
    entries: OnceLock<Entries>,
    /// Checking a signature hashes every entry, so it is done once for a key.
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

    /// Its issuer's name, for people to read.
    pub fn issuer(&self) -> String {
        name::to_text(&self.summary().issuer)
    }

    /// When it was issued.
    pub fn this_update(&self) -> SystemTime {
        asn1::system_time(self.summary().this_update)
    }

    /// When it expires, if it does.
    pub fn next_update(&self) -> Option<SystemTime> {
        self.summary().next_update.map(asn1::system_time)
    }

    /// Its number, if it has one. It prints in decimal, and may have 160 bits.
    pub fn number(&self) -> Option<impl fmt::Display + use<>> {
        self.summary()
            .has_number
            .then(|| BigUint::from_bytes_be(&self.summary().number))
    }

    /// Whether it lists only the changes since a complete CRL.
    pub fn is_delta(&self) -> bool {
        self.summary().is_delta
    }

    /// How many entries it has. The first call reads them all.
    pub fn entry_count(&self) -> usize {
        self.entries().count
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.0.der
    }

    pub(crate) fn summary(&self) -> &Summary {
        &self.0.summary
    }

    /// Orders the CRLs of one scope, oldest first.
    pub(crate) fn recency(&self) -> (i64, [u8; 20]) {
        (self.summary().this_update, self.summary().number)
    }

    pub(super) fn has_expired(&self, now: i64) -> bool {
        self.summary().next_update.is_some_and(|end| end <= now)
    }

    pub(super) fn has_scope_of(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.summary(), other.summary());
        ours.issuer_name_hash == theirs.issuer_name_hash
            && ours.distribution_point == theirs.distribution_point
    }

    pub(crate) fn names_issuer_of(&self, certificate: &Certificate) -> bool {
        self.summary().issuer_name_hash == certificate.issuer_name_hash()
    }

    /// Where the dates and the numbers disagree, neither CRL is known to be the older.
    pub(super) fn is_numbered_after(&self, older: &Self) -> bool {
        !self.summary().has_number || self.summary().number >= older.summary().number
    }

    /// A delta on a later base leaves out what went into that base, which may be missing.
    pub(super) fn has_later_base_than(&self, older: &Self) -> bool {
        self.summary().base_number > older.summary().base_number
    }

    /// Whether it is complete, and has come since `delta`, which is of its key and scope.
    pub(super) fn absorbs(&self, delta: &Self) -> bool {
        let (ours, theirs) = (self.summary(), delta.summary());
        let is_later = ours.this_update >= theirs.this_update && ours.number >= theirs.number;
        !ours.is_delta && theirs.is_delta && theirs.has_number && is_later
    }

    /// Reads what is otherwise read only under a valid signature, which no fuzzer can make.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn consult(&self, certificate: &Certificate) {
        let parsed = certificate.parsed();
        let _ = (
            self.listing(parsed.raw_serial()),
            self.summary().scope.reasons_for(&parsed),
        );
    }

    /// Why it cannot show that a certificate is good.
    pub(super) fn flaw(&self) -> Option<Flaw> {
        self.summary().flaw.or(self.entries().flaw)
    }

    /// What it says of the certificate whose serial number has these content octets.
    pub(super) fn listing(&self, serial: &[u8]) -> Option<Listing> {
        self.entries().find(self.entry_bytes(), serial)
    }

    pub(super) fn is_signed_by(&self, key: &PublicKey) -> bool {
        // Held during the check, so that others wait for its result.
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
