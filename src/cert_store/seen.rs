//! The verified CRLs that a store has served, so that it cannot take one back.

use crate::pki::{Certificate, Crl};

const MAX_CRLS: usize = 1024;
const MAX_BYTES: usize = 256 << 20;

/// Each with its signer, the one that was used last at the end.
#[derive(Default)]
pub(super) struct SeenCrls(Vec<(Crl, Certificate)>);

impl SeenCrls {
    /// Those in the name of an issuer of `certificates`.
    pub(super) fn about(&self, certificates: &[Certificate]) -> Vec<(Crl, Certificate)> {
        let is_about = |crl: &Crl| {
            certificates
                .iter()
                .any(|certificate| crl.names_issuer_of(certificate))
        };
        self.0
            .iter()
            .filter(|(crl, _)| is_about(crl))
            .cloned()
            .collect()
    }

    pub(super) fn update(&mut self, superseded: &[Crl], needed: Vec<(Crl, Certificate)>) {
        self.0.retain(|(crl, _)| {
            !superseded.contains(crl) && needed.iter().all(|(other, _)| other != crl)
        });
        self.0.extend(needed);
        let mut bytes = 0;
        let fitting = self.0.iter().rev().take(MAX_CRLS).take_while(|(crl, _)| {
            bytes += crl.as_der().len();
            bytes <= MAX_BYTES
        });
        let excess = self.0.len() - fitting.count();
        self.0.drain(..excess);
    }
}
