//! Compares a claim with the keys that are known for its id, and words the refusal if none fits.

use std::fmt;

use super::Claim;
use crate::httpsec::{Error, ErrorKind};
use crate::pki::{self, Fingerprint, PublicKey};

/// A refusal names at most this many expected keys, so that it stays readable.
const MAX_KEYS_SHOWN: usize = 4;

/// A key that a pin, a source or a known-peers file has for an id.
#[derive(Clone, PartialEq)]
pub(super) struct KnownKey {
    pub(super) fingerprint: Fingerprint,
    /// `None` if only the fingerprint is known. The peer must then present its certificate.
    key: Option<PublicKey>,
}

impl KnownKey {
    pub(super) fn of_key(key: &PublicKey) -> Self {
        Self {
            fingerprint: key.fingerprint(),
            key: Some(key.clone()),
        }
    }

    pub(super) fn of_fingerprint(fingerprint: Fingerprint) -> Self {
        Self {
            fingerprint,
            key: None,
        }
    }

    /// The key, for a peer that presented none. Only HTTPsec/1.0 lets a peer do that, so the key
    /// must suit that protocol.
    fn for_prior_knowledge(&self) -> Option<&PublicKey> {
        let key = self.key.as_ref();
        key.filter(|key| key.kind().check_for_standard().is_ok())
    }
}

/// What the parts of a trust have said of a claim without accepting it.
///
/// The findings decide whether trust on first use may apply, and which reason a refusal gives.
#[derive(Default)]
pub(super) struct Findings {
    /// The keys that are known for the id.
    pub(super) expected: Vec<Fingerprint>,
    /// Why a CA refused the certificate, for any reason but an unknown issuer.
    pub(super) objection: Option<String>,
    /// The error of a CA that does not know the certificate's issuer.
    pub(super) unknown_issuer: Option<pki::Error>,
    /// The error of a source that failed or timed out.
    pub(super) outage: Option<Error>,
}

impl Findings {
    /// Selects the keys that `claim` may use: the presented key if it is among `known`, or every
    /// usable key if none was presented. Returns `None` if that leaves no key.
    ///
    /// Each of `known` is noted as an expected key.
    pub(super) fn select(&mut self, claim: &Claim, known: &[KnownKey]) -> Option<Vec<PublicKey>> {
        let mut keys = Vec::new();
        for known in known {
            self.expected.push(known.fingerprint);

            let candidate = claim.key.as_ref().or(known.for_prior_knowledge());
            if let Some(key) = candidate
                && key.fingerprint() == known.fingerprint
                && !keys.contains(key)
            {
                keys.push(key.clone());
            }
        }
        if keys.is_empty() { None } else { Some(keys) }
    }

    /// Whether nothing knows the peer. A source that is down might know it, so that counts too.
    pub(super) fn is_stranger(&self) -> bool {
        self.expected.is_empty() && self.objection.is_none() && self.outage.is_none()
    }

    /// The refusal of `claim`, with the most specific reason that was found.
    ///
    /// An outage comes first, since the source that is down might have accepted the peer.
    pub(super) fn into_error(self, claim: &Claim) -> Error {
        let id = &claim.id;
        let presented = claim.key.as_ref().map(PublicKey::fingerprint);

        if let Some(outage) = self.outage {
            return outage;
        }
        if let Some(objection) = self.objection {
            return untrusted(format_args!("{id} is not trusted: {objection}"));
        }
        if let Some(key) = presented
            && !self.expected.is_empty()
        {
            let shown = self.expected.iter().take(MAX_KEYS_SHOWN);
            let shown: Vec<_> = shown.map(Fingerprint::to_string).collect();
            let expected = shown.join(" or ");
            return untrusted(format_args!(
                "{id} presented key {key}, expected {expected}"
            ));
        }
        if let Some(error) = self.unknown_issuer {
            return untrusted(format_args!("{id} is not trusted: {error}"));
        }
        match presented {
            Some(key) => untrusted(format_args!("{id}, with key {key}, is not a trusted peer")),
            None => untrusted(format_args!(
                "{id} presented no certificate, and no usable key is known for it"
            )),
        }
    }
}

pub(super) fn untrusted(message: impl fmt::Display) -> Error {
    Error::new(ErrorKind::UntrustedPeer, message)
}
