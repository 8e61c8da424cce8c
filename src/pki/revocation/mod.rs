//! Whether the certificates of a path are revoked.
//!
//! webpki reads only the first CRL that it takes to cover a certificate, and passes over the rest,
//! so it is given none.

use super::crl::Reasons;
use super::name::NameHash;
use super::{Certificate, Crl, Error, ErrorKind, signature};
use crate::error::Escaped;

mod ancestry;
#[cfg(test)]
mod pkits;
mod series;

use series::Series;

/// Which certificates of a path a CRL must cover.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Coverage {
    Optional,
    Leaf,
    Path,
}

/// The CRLs, and the keys that have so far earned the right to sign them.
#[derive(Clone)]
pub(super) struct Revocation<'a> {
    crls: &'a [Crl],
    /// The roots, and the certificates that have been validated.
    signers: Vec<&'a Certificate>,
    roots: &'a [Certificate],
    now: i64,
}

impl<'a> Revocation<'a> {
    pub(super) fn new(crls: &'a [Crl], roots: &'a [Certificate], now: i64) -> Self {
        Self {
            crls,
            signers: roots.iter().collect(),
            roots,
            now,
        }
    }

    /// Checks a valid `path`, root first, and the roots and `known` intermediates above it, of
    /// which one way must pass.
    ///
    /// `others` may certify further keys of its issuers.
    pub(super) fn check_path(
        &self,
        path: &[&'a Certificate],
        known: &'a [Certificate],
        others: &[&'a Certificate],
        coverage: Coverage,
    ) -> Result<(), Error> {
        if self.crls.is_empty() && coverage == Coverage::Optional {
            return Ok(());
        }
        let mut objections = Vec::new();
        for way in ancestry::ways_up(path[0], self.roots, known, self.now)? {
            match self
                .clone()
                .check_downwards(&[&way, &path[1..]].concat(), others, coverage)
            {
                Ok(()) => return Ok(()),
                Err(error) => objections.push(error),
            }
        }
        let gravest = objections
            .into_iter()
            .min_by_key(|error| error.kind() != ErrorKind::Revoked);
        Err(gravest.expect("a root is a way by itself"))
    }

    /// It goes from the top down, so that no CA has a say in the CRLs that are about itself.
    fn check_downwards(
        mut self,
        path: &[&'a Certificate],
        others: &[&'a Certificate],
        coverage: Coverage,
    ) -> Result<(), Error> {
        for (at, pair) in path.windows(2).enumerate() {
            let (issuer, certificate) = (pair[0], pair[1]);
            if at == 0 && !issuer.is_self_signed() {
                // Its issuer is not known, but another key of that name may be.
                self.admit_keys_of(issuer.issuer_name_hash(), others);
                self.check_listing(issuer)?;
            }
            self.admit_keys_of(certificate.issuer_name_hash(), others);
            self.check_listing(certificate)?;
            // Only a root's dates go unchecked. The CRL that lists its successor may have dropped
            // it by now.
            if !certificate.is_in_date(self.now) {
                let mut known = self.roots.iter().chain(others.iter().copied());
                let is_twin = |other: &Certificate| {
                    other.public_key() == certificate.public_key()
                        && other.issuer_name_hash() == certificate.issuer_name_hash()
                };
                known.try_for_each(|other| {
                    if is_twin(other) {
                        self.check_listing(other)
                    } else {
                        Ok(())
                    }
                })?;
            }
            let is_leaf = at + 2 == path.len();
            let is_required = coverage
                >= if is_leaf {
                    Coverage::Leaf
                } else {
                    Coverage::Path
                };
            self.check_coverage(certificate, issuer, is_required)?;
            self.signers.push(certificate);
        }
        Ok(())
    }

    /// Takes as signers those of `candidates` that are in date, issued by a signer and not revoked.
    pub(super) fn admit_signers(&mut self, mut candidates: Vec<&'a Certificate>) {
        candidates.retain(|found| !self.signers.contains(found) && found.is_in_date(self.now));
        while let Some(at) = candidates.iter().position(|found| self.has_issued(found)) {
            let candidate = candidates.swap_remove(at);
            if !self.is_revoked(candidate) {
                self.signers.push(candidate);
            }
        }
    }

    pub(super) fn is_revoked(&self, certificate: &Certificate) -> bool {
        let parsed = certificate.parsed();
        self.series(certificate.issuer_name_hash())
            .iter()
            .any(|series| series.revokes(parsed.raw_serial()))
    }

    /// The signer of `crl`, if that can be used.
    pub(super) fn check_usable(&self, crl: &Crl) -> Result<&'a Certificate, Error> {
        let mut named = self
            .signers_named(crl.summary().issuer_name_hash)
            .peekable();
        let cause = if let Some(flaw) = crl.flaw() {
            flaw.to_string()
        } else if let Some(advice) = signature::unsupported(crl.as_der()) {
            format!("it is signed with {advice}")
        } else if named.peek().is_none() {
            "it matches no CA; if an intermediate issued it, give that one's certificate beside the root's"
                .into()
        } else {
            let signers: Vec<_> = named
                .filter(|signer| crl.is_signed_by(signer.public_key()))
                .collect();
            match signers.iter().find(|signer| self.may_sign_crls(signer)) {
                Some(signer) => return Ok(signer),
                None if signers.is_empty() => {
                    "it matches no CA: no valid key of that name signed it".into()
                }
                None => "its signer's key usage lacks cRLSign".into(),
            }
        };
        let issuer = crl.issuer();
        Err(Error::new(
            ErrorKind::InvalidPath,
            format_args!("the CRL of {} cannot be used: {cause}", Escaped(&issuer)),
        ))
    }

    /// As [`check_usable`](Self::check_usable), also for a CRL with a flaw, which revokes all the same.
    pub(super) fn signer_of(&self, crl: &Crl) -> Option<&'a Certificate> {
        let mut named = self.signers_named(crl.summary().issuer_name_hash);
        named.find(|signer| crl.is_signed_by(signer.public_key()) && self.may_sign_crls(signer))
    }

    /// Those that no other has replaced. One whose signer is not known stays, since a peer may
    /// bring that.
    pub(super) fn in_force(&self) -> Vec<Crl> {
        self.split(Series::has_replaced).1
    }

    /// Those that can be forgotten, and the rest. A delta whose successor's base is missing is
    /// still needed.
    pub(super) fn spare_and_needed(&self) -> (Vec<Crl>, Vec<Crl>) {
        self.split(Series::can_spare)
    }

    /// Those of which `test` holds in a series, and the rest.
    fn split(&self, test: impl Fn(&Series<'a>, &Crl) -> bool) -> (Vec<Crl>, Vec<Crl>) {
        let mut by_name = Vec::<(NameHash, Vec<Series<'a>>)>::new();
        self.crls.iter().cloned().partition(|crl| {
            let name = crl.summary().issuer_name_hash;
            let at = by_name
                .iter()
                .position(|(known, _)| *known == name)
                .unwrap_or_else(|| {
                    by_name.push((name, self.series(name)));
                    by_name.len() - 1
                });
            by_name[at].1.iter().any(|series| test(series, crl))
        })
    }

    fn admit_keys_of(&mut self, name: NameHash, others: &[&'a Certificate]) {
        if !self.crls.is_empty() {
            self.admit_signers(
                others
                    .iter()
                    .copied()
                    .filter(|other| other.subject_name_hash() == name)
                    .collect(),
            );
        }
    }

    fn check_listing(&self, certificate: &Certificate) -> Result<(), Error> {
        match self.is_revoked(certificate) {
            true => Err(Error::new(
                ErrorKind::Revoked,
                format_args!(
                    "a certificate of the path is revoked ({})",
                    Escaped(&certificate.subject())
                ),
            )),
            false => Ok(()),
        }
    }

    /// For a certificate that is not listed: whether the CRLs can be believed about that.
    fn check_coverage(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
        is_required: bool,
    ) -> Result<(), Error> {
        let (name, parsed) = (certificate.issuer_name_hash(), certificate.parsed());
        let mut usable = self.series(name);
        usable.retain(Series::is_usable);
        let (own, others): (Vec<_>, Vec<_>) = usable
            .iter()
            .partition(|series| series.key == issuer.public_key());

        if own.is_empty() {
            // Another key's CRL stands in for one that is missing, but not for one that is
            // unusable.
            let key_id = issuer.key_id();
            let is_meant = |crl: &&Crl| {
                others.is_empty()
                    || crl.is_signed_by(issuer.public_key())
                    || (key_id.is_some() && crl.summary().authority_key_id == key_id)
                    || (crl.summary().authority_key_id.is_none() && self.check_usable(crl).is_err())
            };
            self.crls_named(name)
                .filter(is_meant)
                .try_for_each(|crl| self.check_usable(crl).map(drop))?;
        }

        let mut covered = Reasons::NONE;
        // The issuing key's own CRLs come first, so that a retired key's last CRL may lapse.
        for group in [own, others] {
            if covered == Reasons::ALL {
                break;
            }
            for series in group {
                let reasons = series.reasons_for(&parsed);
                if reasons != Reasons::NONE && series.has_expired() {
                    let issuer = certificate.issuer();
                    let message = format!(
                        "the issuer's CRL has expired; load a newer one of {}",
                        Escaped(&issuer)
                    );
                    return Err(Error::new(ErrorKind::InvalidPath, message));
                }
                if series.has_complete() {
                    covered = covered | reasons;
                }
            }
        }
        if is_required && covered != Reasons::ALL {
            let issuer = certificate.issuer();
            let message = format!(
                "no CRL covers a certificate of the path; load the complete CRL that {} issues for it",
                Escaped(&issuer)
            );
            return Err(Error::new(ErrorKind::InvalidPath, message));
        }
        Ok(())
    }

    /// The CRLs in `name` that a signer of that name signed, by key and scope.
    fn series(&self, name: NameHash) -> Vec<Series<'a>> {
        let mut all = Vec::<Series<'a>>::new();
        for crl in self.crls_named(name) {
            let signers = self
                .signers_named(name)
                .filter(|signer| self.may_sign_crls(signer));
            let Some(key) = signers
                .map(Certificate::public_key)
                .find(|key| crl.is_signed_by(key))
            else {
                continue;
            };
            match all.iter_mut().find(|series| series.takes(key, crl)) {
                Some(series) => series.push(crl),
                None => all.push(Series::new(key, crl, self.now)),
            }
        }
        all
    }

    fn has_issued(&self, certificate: &Certificate) -> bool {
        self.signers_named(certificate.issuer_name_hash())
            .filter(|signer| self.is_root(signer) || signer.is_ca())
            .any(|signer| certificate.is_signed_by(signer.public_key()))
    }

    /// A root is trusted as a key, whatever its extensions say. A leaf must be made for the
    /// purpose.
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

    fn crls_named(&self, name: NameHash) -> impl Iterator<Item = &'a Crl> + use<'a> {
        self.crls
            .iter()
            .filter(move |crl| crl.summary().issuer_name_hash == name)
    }
}
