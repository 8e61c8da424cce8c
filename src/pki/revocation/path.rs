//! The walk down a path, from its root to its leaf.

use super::coverage::{Coverage, require_all_reasons};
use super::{Revocation, ancestry};
use crate::error::Escaped;
use crate::pki::{Certificate, Error, ErrorKind};

impl<'a> Revocation<'a> {
    /// Checks a `path` that webpki has validated, with its root first, against the CRLs.
    ///
    /// If the path's root has issuers among the roots and the `configured` intermediates, those are
    /// checked too, and one way up through them must pass.
    ///
    /// `candidates` are the configured intermediates and those that the peer presented. They may
    /// certify further keys of the path's issuers, whose CRLs then count as well.
    pub(in crate::pki) fn check_path(
        &self,
        path: &[&'a Certificate],
        configured: &'a [Certificate],
        candidates: &[&'a Certificate],
        coverage: Coverage,
    ) -> Result<(), Error> {
        if self.crls.is_empty() && coverage == Coverage::Optional {
            return Ok(());
        }

        let root = path[0];
        let below_root = &path[1..];
        let mut errors = Vec::new();
        for way_up in ancestry::ways_up(root, self.roots, configured, self.now)? {
            let whole_path = [&way_up, below_root].concat();
            match self
                .clone()
                .check_downwards(&whole_path, candidates, coverage)
            {
                Ok(()) => return Ok(()),
                Err(error) => errors.push(error),
            }
        }

        // Callers treat a revocation as final, so it is reported ahead of any other failure. There
        // is at least one error, since a root with nothing above it is a way up by itself.
        let revoked = errors
            .iter()
            .position(|error| error.kind() == ErrorKind::Revoked);
        Err(errors.swap_remove(revoked.unwrap_or(0)))
    }

    /// Checks each certificate of `path` in turn, and makes it a signer once it has passed.
    ///
    /// Going from the top down ensures that no CA has a say in the CRLs that are about itself.
    fn check_downwards(
        mut self,
        path: &[&'a Certificate],
        candidates: &[&'a Certificate],
        coverage: Coverage,
    ) -> Result<(), Error> {
        let top = path[0];
        if !top.is_self_signed() {
            // The key that issued it is not known, but another key of that name may have listed it.
            self.admit_keys_of_issuer(top, candidates);
            self.check_not_revoked(top)?;
        }

        for at in 1..path.len() {
            let issuer = path[at - 1];
            let certificate = path[at];

            self.admit_keys_of_issuer(certificate, candidates);
            self.check_not_revoked(certificate)?;
            if !certificate.is_in_date(self.now) {
                self.check_renewals_not_revoked(certificate, candidates)?;
            }

            let is_leaf = at == path.len() - 1;
            let must_be_covered = match coverage {
                Coverage::Optional => false,
                Coverage::Leaf => is_leaf,
                Coverage::Path => true,
            };
            let covered = self.check_crls_and_find_coverage(certificate, issuer)?;
            if must_be_covered {
                require_all_reasons(covered, certificate)?;
            }

            self.signers.push(certificate);
        }
        Ok(())
    }

    /// Admits as signers the valid `candidates` that have the name of the issuer of `certificate`.
    fn admit_keys_of_issuer(&mut self, certificate: &Certificate, candidates: &[&'a Certificate]) {
        if self.crls.is_empty() {
            return;
        }
        let named = candidates
            .iter()
            .copied()
            .filter(|candidate| certificate.names_as_issuer(candidate));
        self.admit_signers(named.collect());
    }

    fn check_not_revoked(&self, certificate: &Certificate) -> Result<(), Error> {
        if !self.is_revoked(certificate) {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Revoked,
            format_args!(
                "a certificate of the path is revoked ({})",
                Escaped(&certificate.subject())
            ),
        ))
    }

    /// Checks the other known certificates that the issuer of `lapsed` made for the same key.
    ///
    /// A path can have a certificate that is out of date only if it was given as a root, whose
    /// dates are not checked. A CA drops expired certificates from its CRL, so if it revoked that
    /// key, the CRL may list only the renewed certificate.
    fn check_renewals_not_revoked(
        &self,
        lapsed: &Certificate,
        candidates: &[&'a Certificate],
    ) -> Result<(), Error> {
        for other in self.roots.iter().chain(candidates.iter().copied()) {
            if other.public_key() == lapsed.public_key()
                && other.issuer_name_hash() == lapsed.issuer_name_hash()
            {
                self.check_not_revoked(other)?;
            }
        }
        Ok(())
    }
}
