//! Validates a path from a peer's certificate to a root.
//!
//! webpki searches for paths, and checks their signatures, dates and constraints. It offers each
//! path that passes to a [`PathCheck`], which applies the trust settings and the CRLs. If that
//! refuses the path, webpki goes on to the next.

use std::cell::{Cell, RefCell};

use rustls::pki_types::UnixTime;
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::path_error::path_error;
use super::{Roots, seconds};
use crate::error::Escaped;
use crate::pki::revocation::Revocation;
use crate::pki::{Certificate, Error, ErrorKind, Purpose};
use crate::primitives::tls_provider;

/// How many paths of one certificate are checked against the CRLs. A peer can multiply its paths by
/// sending copies of an intermediate.
const MAX_PATHS: usize = 8;

/// Proof that a path was validated.
pub(crate) struct ValidPath {
    /// Whether an issuer limits the names below it. webpki enforces that for DNS and IP names only.
    pub(crate) is_constrained: bool,
    /// Of the certificates that were presented with the leaf, those that it takes to validate the
    /// leaf again.
    pub(crate) presented_issuers: Vec<Certificate>,
}

impl Roots {
    /// Validates a path from `leaf` to a root, through `presented` and the configured
    /// intermediates.
    ///
    /// The caller must check that the leaf has the name that it expects.
    pub(crate) fn validate(
        &self,
        leaf: &Certificate,
        presented: &[Certificate],
        purpose: Purpose,
        now: UnixTime,
    ) -> Result<ValidPath, Error> {
        let candidates: Vec<_> = presented.iter().chain(&self.intermediates).collect();
        let candidate_ders: Vec<_> = candidates
            .iter()
            .map(|candidate| candidate.borrowed_der())
            .collect();
        let crls = self.all_crls();
        let check = PathCheck {
            roots: self,
            leaf,
            candidates,
            purpose,
            revocation: Revocation::new(&crls, &self.certificates, seconds(now)),
            paths_offered: Cell::new(0),
            objection: RefCell::new(None),
        };
        let verify_path = |path: &VerifiedPath<'_>| check.verify(path);

        let leaf_der = leaf.borrowed_der();
        let end_entity = EndEntityCert::try_from(&leaf_der).map_err(path_error)?;
        let crls_for_webpki = None;
        let verified = end_entity.verify_for_usage(
            tls_provider().signature_verification_algorithms.all,
            &self.anchors,
            &candidate_ders,
            now,
            KeyUsage::required_if_present(purpose.oid()),
            crls_for_webpki,
            Some(&verify_path),
        );
        let verified = match verified {
            Ok(verified) => verified,
            Err(error) => return Err(check.objection.take().unwrap_or_else(|| path_error(error))),
        };

        let path = check.certificates_of(&verified).unwrap_or_default();
        Ok(ValidPath {
            is_constrained: check.has_name_constraints(&verified),
            presented_issuers: self.issuers_among(presented, &path),
        })
    }

    /// Those of `presented` that a later check of `path`, which has its root first, may need.
    ///
    /// They are the path's intermediates, and other certificates of its issuers, which may have
    /// signed a CRL or may give another way up. Each must be signed by a CA, so the holder of the
    /// leaf cannot pad the list with certificates of its own making.
    fn issuers_among(&self, presented: &[Certificate], path: &[&Certificate]) -> Vec<Certificate> {
        let Some((_leaf, authorities)) = path.split_last() else {
            return Vec::new();
        };
        let is_needed = |certificate: &&Certificate| {
            if authorities.contains(certificate) {
                return true;
            }
            let has_an_issuers_name = path.iter().any(|below| below.names_as_issuer(certificate));
            let mut signers = authorities.iter().copied().chain(self.configured());
            has_an_issuers_name && signers.any(|signer| certificate.is_issued_by(signer))
        };
        presented.iter().filter(is_needed).cloned().collect()
    }

    /// Fails if the trust settings of a configured certificate reject a key of `path`.
    ///
    /// Keys are compared and not certificates, since a peer's copy lacks the settings.
    fn check_trust_settings(&self, path: &[&Certificate], purpose: Purpose) -> Result<(), Error> {
        for configured in self.certificates.iter().chain(&self.intermediates) {
            let has_its_key = |used: &&Certificate| used.public_key() == configured.public_key();
            if configured.is_rejected_for(purpose) && path.iter().any(has_its_key) {
                let message = format!(
                    "the trust settings in the file of {} reject it for {}",
                    Escaped(&configured.subject()),
                    purpose.name()
                );
                return Err(Error::new(ErrorKind::InvalidPath, message));
            }
        }
        Ok(())
    }
}

/// Our own checks of the paths that webpki finds for one leaf.
///
/// webpki calls back through a shared reference and takes only its own error type, so the count of
/// paths and the real error are kept in cells.
struct PathCheck<'a> {
    roots: &'a Roots,
    leaf: &'a Certificate,
    /// The certificates that may stand between the leaf and a root: those that the peer presented,
    /// and then the configured intermediates.
    candidates: Vec<&'a Certificate>,
    purpose: Purpose,
    revocation: Revocation<'a>,
    paths_offered: Cell<usize>,
    /// The error to report if no path passes: the first revocation, or else the latest refusal.
    objection: RefCell<Option<Error>>,
}

impl<'a> PathCheck<'a> {
    /// Accepts or refuses a path that has passed webpki's checks.
    fn verify(&self, path: &VerifiedPath<'_>) -> Result<(), webpki::Error> {
        self.paths_offered.set(self.paths_offered.get() + 1);
        if self.paths_offered.get() > MAX_PATHS {
            return Err(webpki::Error::MaximumPathBuildCallsExceeded);
        }

        let path = self
            .certificates_of(path)
            .ok_or(webpki::Error::UnknownIssuer)?;
        if let Err(error) = self.check(&path) {
            self.note_objection(error);
            // This only makes webpki try the next path. The caller is given the objection.
            return Err(webpki::Error::CertRevoked);
        }
        Ok(())
    }

    fn check(&self, path: &[&'a Certificate]) -> Result<(), Error> {
        let roots = self.roots;
        roots.check_trust_settings(path, self.purpose)?;
        self.revocation
            .check_path(path, &roots.intermediates, &self.candidates, roots.coverage)
    }

    fn note_objection(&self, error: Error) {
        let mut objection = self.objection.borrow_mut();
        let has_revocation = objection
            .as_ref()
            .is_some_and(|earlier| earlier.kind() == ErrorKind::Revoked);
        if !has_revocation {
            *objection = Some(error);
        }
    }

    /// Turns webpki's `path` back into our certificates, with the root first and the leaf last.
    fn certificates_of(&self, path: &VerifiedPath<'_>) -> Option<Vec<&'a Certificate>> {
        // Two roots with one name and key make equal anchors, so only the address tells them apart.
        let root_index = self
            .roots
            .anchors
            .iter()
            .position(|anchor| std::ptr::eq(anchor, path.anchor()))?;

        let mut certificates = vec![&self.roots.certificates[root_index]];
        for intermediate in path.intermediate_certificates().rev() {
            certificates.push(self.candidate_with(&intermediate.der())?);
        }
        certificates.push(self.leaf);
        Some(certificates)
    }

    /// Whether an issuer in `path` has name constraints. Unreadable ones count.
    fn has_name_constraints(&self, path: &VerifiedPath<'_>) -> bool {
        if path.anchor().name_constraints.is_some() {
            return true;
        }
        path.intermediate_certificates()
            .filter_map(|intermediate| self.candidate_with(&intermediate.der()))
            .any(|intermediate| !matches!(intermediate.parsed().name_constraints(), Ok(None)))
    }

    fn candidate_with(&self, der: &[u8]) -> Option<&'a Certificate> {
        self.candidates
            .iter()
            .copied()
            .find(|candidate| candidate.as_der() == der)
    }
}
