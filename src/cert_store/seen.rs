//! The verified CRLs that a store has served, kept so that the store cannot take one back.

use crate::pki::{Certificate, Crl};

/// The most CRLs that are remembered.
const MAX_CRLS: usize = 1024;
/// The most memory that their DER may take together.
const MAX_BYTES: usize = 256 << 20;

/// The CRLs that have been verified and are still needed, with the most recently used at the end.
///
/// They are used beside whatever the store serves later, so withdrawing a CRL does not let a
/// revoked peer back in. Past either limit, the least recently used are forgotten.
#[derive(Default)]
pub(super) struct SeenCrls(Vec<SeenCrl>);

#[derive(Clone)]
pub(super) struct SeenCrl {
    pub(super) crl: Crl,
    /// The certificate whose key verified the CRL. The store could withdraw that too.
    pub(super) signer: Certificate,
}

impl SeenCrls {
    /// The CRLs that bear the name of an issuer of any of `certificates`.
    pub(super) fn about(&self, certificates: &[Certificate]) -> Vec<SeenCrl> {
        let is_relevant = |seen: &&SeenCrl| {
            certificates
                .iter()
                .any(|certificate| seen.crl.names_issuer_of(certificate))
        };
        self.0.iter().filter(is_relevant).cloned().collect()
    }

    /// Forgets the `superseded` CRLs, and records the `needed` ones as the most recently used. Each
    /// of those comes with its signer.
    pub(super) fn update(&mut self, superseded: &[Crl], needed: Vec<(Crl, Certificate)>) {
        // A needed CRL that is here already is removed too, so that it moves to the end.
        let is_needed = |crl: &Crl| needed.iter().any(|(other, _)| other == crl);
        self.0
            .retain(|seen| !superseded.contains(&seen.crl) && !is_needed(&seen.crl));

        for (crl, signer) in needed {
            self.0.push(SeenCrl { crl, signer });
        }
        self.trim_to_limits();
    }

    fn trim_to_limits(&mut self) {
        let mut kept = 0;
        let mut bytes = 0;
        for seen in self.0.iter().rev().take(MAX_CRLS) {
            bytes += seen.crl.as_der().len();
            if bytes > MAX_BYTES {
                break;
            }
            kept += 1;
        }

        let excess = self.0.len() - kept;
        self.0.drain(..excess);
    }
}
