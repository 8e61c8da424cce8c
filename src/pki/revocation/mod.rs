//! Whether the certificates of a path are revoked.
//!
//! webpki builds a path and checks its signatures and dates, and [`Revocation::check_path`] then
//! checks the path against the CRLs. webpki is given no CRLs itself, because it reads only the
//! first CRL that it takes to cover a certificate, and passes over the rest.
//!
//! The check goes from the root down to the leaf, and asks three questions of each certificate:
//!
//! 1. **Which CRLs count?** Those in the name of the certificate's issuer that a *signer* of that
//!    name signed. The roots are signers from the start, and a certificate of the path becomes one
//!    by passing all three questions. A CA may have several keys under one name, and each may list
//!    the certificates of the others. Such a further key need only be in date, issued by a signer
//!    and not listed. This file keeps track of the signers.
//! 2. **Is it listed?** The CRLs of one key and scope form a [`Series`], which knows which of them
//!    have been replaced and how a delta adds to a complete CRL. If any series revokes the serial
//!    number, the path is refused as [`ErrorKind::Revoked`].
//! 3. **If not, can that be believed?** The path is refused as [`ErrorKind::InvalidPath`] if the
//!    issuer's CRLs are all unusable, if one that covers the certificate has expired, or if CRLs
//!    are required and none covers it. That is in [`coverage`].
//!
//! [`path`] has the walk down the path. A "root" may be an intermediate that the user chose to
//! trust, and can then be revoked too, so [`ancestry`] first extends the path above it.

use std::collections::HashMap;

use super::name::NameHash;
use super::{Certificate, Crl, Error, ErrorKind, signature};
use crate::error::Escaped;

mod ancestry;
mod coverage;
mod path;
#[cfg(test)]
mod pkits;
mod series;

pub(super) use coverage::Coverage;
use series::Series;

/// A set of CRLs at one moment, with the certificates whose keys are believed when they sign one.
///
/// The CRLs are not verified beforehand. A CRL counts once its signer is among `signers`, and that
/// list only grows. A check of a path works on a clone, so that a path which fails leaves no signer
/// behind for the next.
#[derive(Clone)]
pub(super) struct Revocation<'a> {
    crls: &'a [Crl],
    /// The roots, and each certificate that was found to descend from one and not to be revoked.
    /// Whether its key usage allows it to sign CRLs is checked when it is used.
    signers: Vec<&'a Certificate>,
    roots: &'a [Certificate],
    /// The time of the check, in seconds since 1970.
    now: i64,
}

impl<'a> Revocation<'a> {
    /// Starts with the roots as the only signers.
    pub(super) fn new(crls: &'a [Crl], roots: &'a [Certificate], now: i64) -> Self {
        Self {
            crls,
            signers: roots.iter().collect(),
            roots,
            now,
        }
    }

    /// Adds as signers those of `candidates` that are in date, issued by a signer and not revoked.
    ///
    /// The candidates may issue each other, and may come in any order.
    pub(super) fn admit_signers(&mut self, mut candidates: Vec<&'a Certificate>) {
        candidates.retain(|candidate| {
            !self.signers.contains(candidate) && candidate.is_in_date(self.now)
        });
        while let Some(at) = candidates
            .iter()
            .position(|candidate| self.is_issued_by_a_signer(candidate))
        {
            let candidate = candidates.swap_remove(at);
            if !self.is_revoked(candidate) {
                self.signers.push(candidate);
            }
        }
    }

    /// Whether the CRLs that count for the issuer of `certificate` revoke it.
    pub(super) fn is_revoked(&self, certificate: &Certificate) -> bool {
        let parsed = certificate.parsed();
        self.series_named(certificate.issuer_name_hash())
            .iter()
            .any(|series| series.revokes(parsed.raw_serial()))
    }

    /// The signer that signed `crl` and may sign CRLs, if there is one.
    ///
    /// A CRL has a *flaw* if it is damaged, is indirect or has an unknown critical extension. This
    /// does not look at flaws, since a CRL with one still revokes.
    pub(super) fn signer_of(&self, crl: &Crl) -> Option<&'a Certificate> {
        self.signers_named(crl.summary().issuer_name_hash)
            .find(|signer| self.may_sign_crls(signer) && crl.is_signed_by(signer.public_key()))
    }

    /// Checks that `crl` has no flaw and has a signer, and returns that signer.
    pub(super) fn check_usable(&self, crl: &Crl) -> Result<&'a Certificate, Error> {
        let cause = if let Some(flaw) = crl.flaw() {
            flaw.to_string()
        } else if let Some(advice) = signature::unsupported(crl.as_der()) {
            format!("it is signed with {advice}")
        } else if let Some(signer) = self.signer_of(crl) {
            return Ok(signer);
        } else {
            self.why_no_signer(crl).into()
        };
        Err(Error::new(
            ErrorKind::InvalidPath,
            format_args!(
                "the CRL of {} cannot be used: {cause}",
                Escaped(&crl.issuer())
            ),
        ))
    }

    fn why_no_signer(&self, crl: &Crl) -> &'static str {
        let mut named = self
            .signers_named(crl.summary().issuer_name_hash)
            .peekable();
        if named.peek().is_none() {
            "it matches no CA; if an intermediate issued it, give that one's certificate beside the root's"
        } else if named.any(|signer| crl.is_signed_by(signer.public_key())) {
            "its signer's key usage lacks cRLSign"
        } else {
            "it matches no CA: no valid key of that name signed it"
        }
    }

    /// The CRLs that no newer one has replaced.
    ///
    /// A CRL without a known signer is among them, since a peer may present that signer.
    pub(super) fn in_force(&self) -> Vec<Crl> {
        let (_replaced, in_force) = self.partition_crls(Series::holds_replaced);
        in_force
    }

    /// The CRLs that can be forgotten, and the rest.
    ///
    /// A CRL that was replaced may still be needed, such as a delta whose successor adds to a base
    /// that is missing.
    pub(super) fn spare_and_needed(&self) -> (Vec<Crl>, Vec<Crl>) {
        self.partition_crls(Series::can_spare)
    }

    /// The CRLs for which `test` holds in some series, and the rest.
    fn partition_crls(&self, test: impl Fn(&Series<'a>, &Crl) -> bool) -> (Vec<Crl>, Vec<Crl>) {
        let mut series_by_name = HashMap::new();
        self.crls.iter().cloned().partition(|crl| {
            let name = crl.summary().issuer_name_hash;
            let all_series = series_by_name
                .entry(name)
                .or_insert_with(|| self.series_named(name));
            all_series.iter().any(|series| test(series, crl))
        })
    }

    /// The CRLs that count for the issuer `name`, grouped by key and scope.
    fn series_named(&self, name: NameHash) -> Vec<Series<'a>> {
        let mut all_series = Vec::<Series<'a>>::new();
        for crl in self.crls_named(name) {
            let Some(signer) = self.signer_of(crl) else {
                continue;
            };
            let key = signer.public_key();
            match all_series.iter_mut().find(|series| series.is_for(key, crl)) {
                Some(series) => series.push(crl),
                None => all_series.push(Series::new(key, crl, self.now)),
            }
        }
        all_series
    }

    fn is_issued_by_a_signer(&self, certificate: &Certificate) -> bool {
        self.signers_named(certificate.issuer_name_hash())
            .filter(|signer| self.is_root(signer) || signer.is_ca())
            .any(|signer| certificate.is_signed_by(signer.public_key()))
    }

    /// A root is trusted as a key, whatever its extensions say. Any other certificate must allow
    /// its key to sign CRLs.
    fn may_sign_crls(&self, signer: &Certificate) -> bool {
        self.is_root(signer) || signer.allows_crl_signing()
    }

    fn is_root(&self, signer: &Certificate) -> bool {
        self.roots.contains(signer)
    }

    fn signers_named(&self, name: NameHash) -> impl Iterator<Item = &'a Certificate> {
        self.signers
            .iter()
            .copied()
            .filter(move |signer| signer.subject_name_hash() == name)
    }

    /// The CRLs that claim to be from the issuer `name`, whether or not they count.
    fn crls_named(&self, name: NameHash) -> impl Iterator<Item = &'a Crl> + use<'a> {
        self.crls
            .iter()
            .filter(move |crl| crl.summary().issuer_name_hash == name)
    }
}
