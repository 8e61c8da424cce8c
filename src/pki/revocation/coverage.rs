//! Whether a certificate that no CRL lists can be taken as good.
//!
//! A CRL *covers* a certificate, for some reasons for revoking, if it would list the certificate
//! had it been revoked for one of those.

use x509_parser::prelude::X509Certificate;

use super::{Revocation, Series};
use crate::error::Escaped;
use crate::pki::crl::Reasons;
use crate::pki::{Certificate, Error, ErrorKind, name};

/// Which certificates of a path the CRLs must cover. The variants sort with the strictest last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::pki) enum Coverage {
    /// A certificate whose issuer has no CRL passes.
    Optional,
    /// The leaf must be covered.
    Leaf,
    /// Every certificate below the top of the path must be covered.
    Path,
}

impl Revocation<'_> {
    /// The reasons for which unexpired complete CRLs cover `certificate`.
    ///
    /// This fails if the CRLs of `issuer` cannot be used, or if one that covers the certificate has
    /// expired. It does so even where no CRL is required: the user gave CRLs for this issuer, and
    /// they might have listed the certificate.
    pub(super) fn check_crls_and_find_coverage(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
    ) -> Result<Reasons, Error> {
        let (of_issuing_key, of_other_keys): (Vec<_>, Vec<_>) = self
            .series_named(certificate.issuer_name_hash())
            .into_iter()
            .filter(Series::is_usable)
            .partition(|series| series.key == issuer.public_key());

        if of_issuing_key.is_empty() {
            self.check_no_crl_is_unusable(certificate, issuer, &of_other_keys)?;
        }

        // Other keys are consulted only for what the issuing key leaves uncovered. So the last CRL
        // of a retired key may expire without shutting out the certificates of its successor.
        let parsed = certificate.parsed();
        let mut covered = reasons_covered_by(&of_issuing_key, &parsed)?;
        if covered != Reasons::ALL {
            covered = covered | reasons_covered_by(&of_other_keys, &parsed)?;
        }
        Ok(covered)
    }

    /// For an issuing key without a usable CRL, fails if an unusable one may have been meant for
    /// it.
    ///
    /// The CRLs `of_other_keys` stand in for a CRL that is missing, but not for one that is
    /// unusable. If there are none, every CRL in the issuer's name is taken to be meant for it.
    fn check_no_crl_is_unusable(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
        of_other_keys: &[Series<'_>],
    ) -> Result<(), Error> {
        let issuer_key_id = issuer.key_id();
        for crl in self.crls_named(certificate.issuer_name_hash()) {
            let claimed_key_id = &crl.summary().authority_key_id;
            let may_be_of_issuing_key = of_other_keys.is_empty()
                || crl.is_signed_by(issuer.public_key())
                || claimed_key_id.is_none()
                || *claimed_key_id == issuer_key_id;
            if may_be_of_issuing_key {
                self.check_usable(crl)?;
            }
        }
        Ok(())
    }
}

/// The reasons for which these series cover `certificate`. Fails if one that applies has expired.
fn reasons_covered_by(
    all_series: &[Series<'_>],
    certificate: &X509Certificate<'_>,
) -> Result<Reasons, Error> {
    let mut covered = Reasons::NONE;
    for series in all_series {
        let reasons = series.reasons_for(certificate);
        if reasons != Reasons::NONE && series.has_expired() {
            let message = format!(
                "the issuer's CRL has expired; load a newer one of {}",
                Escaped(&name::to_text(certificate.issuer().as_raw()))
            );
            return Err(Error::new(ErrorKind::InvalidPath, message));
        }
        // A delta alone covers nothing, since it leaves out what its base lists.
        if series.has_complete_crl() {
            covered = covered | reasons;
        }
    }
    Ok(covered)
}

/// Fails unless the reasons for which `certificate` is `covered` are all that there are.
pub(super) fn require_all_reasons(
    covered: Reasons,
    certificate: &Certificate,
) -> Result<(), Error> {
    if covered == Reasons::ALL {
        return Ok(());
    }
    let message = format!(
        "no CRL covers a certificate of the path; load the complete CRL that {} issues for it",
        Escaped(&certificate.issuer())
    );
    Err(Error::new(ErrorKind::InvalidPath, message))
}
