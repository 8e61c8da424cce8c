//! Decides a claim by asking each part of a trust in turn: pins, CAs, sources, and last the
//! known-peers files. The first part that accepts the claim settles it.

use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::UnixTime;

use super::findings::{Findings, KnownKey, untrusted};
use super::{Claim, Trust};
use crate::BoxError;
use crate::httpsec::peer::Standing;
use crate::httpsec::workers::Workers;
use crate::httpsec::{Error, ErrorKind};
use crate::pki::{self, Certificate, PublicKey, Roots, ValidPath};
use crate::support::task::within;

/// How long each source has to answer. One that takes longer counts as down.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(10);

/// The end of a refusal that the caller can avoid by saying which responder it expects.
const NAME_THE_PEER: &str = "name it as the expected peer (`expect_peer`, or `--expect`)";

/// A claim that was accepted.
pub(super) struct Decision {
    /// The keys that the peer may use, of which there is at least one. There can be several only
    /// if the peer presented no certificate.
    pub(super) keys: Vec<PublicKey>,
    pub(super) accepted_by: AcceptedBy,
}

/// Which part of the trust accepted a claim.
pub(super) enum AcceptedBy {
    Pin,
    /// A CA, with those of the claim's certificates that its check used.
    Authority(Vec<Certificate>),
    /// A lookup or a [`TrustSource`](super::TrustSource).
    Source,
    /// A known-peers file that has the key already.
    KnownPeer,
    /// Trust on first use. The key is to be recorded once its holder has proved itself.
    FirstUse,
}

impl Decision {
    fn new(keys: Vec<PublicKey>, accepted_by: AcceptedBy) -> Self {
        Self { keys, accepted_by }
    }
}

impl Trust {
    /// Finds the keys that `claim` may use. This records nothing, so it is safe for a claim that
    /// has not been proved.
    ///
    /// The error is `UntrustedPeer` for a refusal, and `Unavailable` if a source or a file that
    /// might have accepted the claim is down.
    pub(super) async fn decide(&self, claim: &Claim, workers: &Workers) -> Result<Decision, Error> {
        check_presented_key(claim)?;
        let mut findings = Findings::default();

        if let Some(keys) = self.ask_pins(claim, &mut findings) {
            let keys = self.keep_keys_allowed_at_host(claim, keys)?;
            return Ok(Decision::new(keys, AcceptedBy::Pin));
        }

        // The remaining parts vouch for many peers. A requester that expects no particular
        // responder applies them only to the URL's host, and never against that host's pins.
        match claim.standing {
            Standing::OtherResponder { .. } if !self.has_only_pins() => {
                let advice = format_args!("it is not the URL's host, so {NAME_THE_PEER}");
                return Err(findings.into_error(claim).noting(advice));
            }
            Standing::HostResponder => {
                let host_pins = self.pins.of_host(claim.id.as_str());
                if !host_pins.allow(claim.key.as_ref()) {
                    findings.expected = host_pins.into_fingerprints();
                    return Err(findings.into_error(claim));
                }
            }
            _ => {}
        }

        if let Some(used) = self.ask_authorities(claim, &mut findings, workers).await {
            let keys = Vec::from_iter(claim.key.clone());
            return Ok(Decision::new(keys, AcceptedBy::Authority(used)));
        }
        if let Some(keys) = self.ask_sources(claim, &mut findings).await {
            return Ok(Decision::new(keys, AcceptedBy::Source));
        }
        if self.first_use_applies(claim, &findings)
            && let Some(decision) = self.ask_known_peers(claim, &mut findings, workers).await?
        {
            return Ok(decision);
        }
        Err(findings.into_error(claim))
    }

    /// Selects the certificates of an accepted claim that a recheck will need.
    ///
    /// A responder keeps these with each token, and the requester chooses what it presents. Keeping
    /// the whole chain would let a requester fill the responder's memory with padding.
    pub(super) async fn needed_certificates(
        &self,
        claim: &Claim,
        accepted_by: AcceptedBy,
        workers: &Workers,
    ) -> Vec<Certificate> {
        let a_source_reads_them = self
            .sources
            .iter()
            .any(|source| source.reads_certificates());

        // A requester has few arrangements, and so keeps whatever a later trust may need.
        if claim.standing != Standing::Requester {
            return claim.chain.clone();
        }
        match accepted_by {
            AcceptedBy::Authority(used) => used,
            // If a CA vouches for the peer too, its path keeps the peer in when the pin is removed.
            AcceptedBy::Pin => self
                .ask_authorities(claim, &mut Findings::default(), workers)
                .await
                .unwrap_or_default(),
            AcceptedBy::Source | AcceptedBy::KnownPeer | AcceptedBy::FirstUse
                if a_source_reads_them =>
            {
                claim.chain.clone()
            }
            AcceptedBy::Source => Vec::new(),
            // First use holds only while no CA objects, and a CA needs the path to object.
            AcceptedBy::KnownPeer | AcceptedBy::FirstUse => linked_by_name(&claim.chain),
        }
    }

    pub(super) fn has_only_pins(&self) -> bool {
        self.roots.is_empty() && self.sources.is_empty() && self.first_use.is_empty()
    }

    fn ask_pins(&self, claim: &Claim, findings: &mut Findings) -> Option<Vec<PublicKey>> {
        let pinned = match self.pins.of_id(&claim.id) {
            Some(pinned) => pinned,
            // A lone bare key may go by any id, but only while it is all the trust there is.
            None if self.has_only_pins() => self.pins.lone_key(),
            None => &[],
        };
        findings.select(claim, pinned)
    }

    /// Of the keys that are pinned for a responder, keeps those that may answer at its URL.
    ///
    /// Without this, one pinned peer could answer at a host that is another pinned peer's id.
    fn keep_keys_allowed_at_host(
        &self,
        claim: &Claim,
        mut keys: Vec<PublicKey>,
    ) -> Result<Vec<PublicKey>, Error> {
        let Standing::OtherResponder { host } = &claim.standing else {
            return Ok(keys);
        };

        let host_pins = self.pins.of_host(host);
        keys.retain(|key| host_pins.allow(Some(key)));
        if keys.is_empty() {
            let id = &claim.id;
            let advice = format_args!("if {id} is meant, {NAME_THE_PEER}");
            return Err(untrusted(format_args!(
                "{id} answered at {host}, for which another key is pinned; {advice}"
            )));
        }
        Ok(keys)
    }

    /// If a CA vouches for the claim, returns the presented certificates that the checks used, with
    /// the leaf first.
    ///
    /// Every set of roots is asked, even after one has vouched, since another may know that the
    /// certificate is revoked.
    async fn ask_authorities(
        &self,
        claim: &Claim,
        findings: &mut Findings,
        workers: &Workers,
    ) -> Option<Vec<Certificate>> {
        let leaf = claim.chain.first()?;
        let mut is_vouched_for = false;
        let mut used = vec![leaf.clone()];

        for roots in &self.roots {
            match validate_path(roots.clone(), claim.clone(), workers).await {
                Ok(path) => {
                    if claim.is_named_by(leaf, &path) {
                        is_vouched_for = true;
                    } else {
                        findings.objection =
                            Some("its certificate does not vouch for that id".into());
                    }
                    for issuer in path.presented_issuers {
                        if !used.contains(&issuer) {
                            used.push(issuer);
                        }
                    }
                }
                Err(error) if error.kind() == pki::ErrorKind::UnknownIssuer => {
                    findings.unknown_issuer = Some(error);
                }
                // A revocation overrules the other sets, which may have the same root without
                // this CRL.
                Err(error) if error.kind() == pki::ErrorKind::Revoked => {
                    findings.objection = Some(error.to_string());
                    return None;
                }
                Err(error) => findings.objection = Some(error.to_string()),
            }
        }
        is_vouched_for.then_some(used)
    }

    /// Asks the sources in turn. One that is down does not keep a later one from accepting.
    async fn ask_sources(&self, claim: &Claim, findings: &mut Findings) -> Option<Vec<PublicKey>> {
        for source in &self.sources {
            match within(SOURCE_TIMEOUT, source.keys(claim)).await {
                Ok(keys) => {
                    let known: Vec<_> = keys.iter().map(KnownKey::of_key).collect();
                    if let Some(keys) = findings.select(claim, &known) {
                        return Some(keys);
                    }
                }
                Err(cause) => findings.outage = Some(unavailable(claim, cause)),
            }
        }
        None
    }

    /// Whether the known-peers files may be asked. They are for strangers only, and must not
    /// overrule a part of the trust that knows the peer, or might know it.
    fn first_use_applies(&self, claim: &Claim, findings: &Findings) -> bool {
        // A token that kept no certificates cannot show that no CA objects, so its peer must shake
        // hands again.
        let may_hide_an_objection = claim.chain.is_empty() && !self.roots.is_empty();

        findings.is_stranger()
            && !may_hide_an_objection
            && !self.first_use.is_empty()
            && !self.pins.has_id_in_any_case(&claim.id)
    }

    /// Accepts a key that a known-peers file has for the id, or the presented key if no file knows
    /// the id.
    async fn ask_known_peers(
        &self,
        claim: &Claim,
        findings: &mut Findings,
        workers: &Workers,
    ) -> Result<Option<Decision>, Error> {
        for file in &self.first_use {
            let file = file.clone();
            let id = claim.id.clone();
            let recorded = workers.run(move || file.keys_of(&id)).await;
            let recorded = recorded.map_err(|cause| unavailable(claim, cause))?;

            let known: Vec<_> = recorded.into_iter().map(KnownKey::of_fingerprint).collect();
            if let Some(keys) = findings.select(claim, &known) {
                return Ok(Some(Decision::new(keys, AcceptedBy::KnownPeer)));
            }
        }

        if let Some(key) = &claim.key
            && findings.expected.is_empty()
        {
            return Ok(Some(Decision::new(vec![key.clone()], AcceptedBy::FirstUse)));
        }
        Ok(None)
    }
}

/// Refuses a presented key of a kind or a size that neither protocol uses.
fn check_presented_key(claim: &Claim) -> Result<(), Error> {
    let Some(key) = &claim.key else {
        return Ok(());
    };
    key.kind().check_for_httpsec().map_err(|cause| {
        untrusted(format_args!("{} presented an unusable key", claim.id)).caused_by(cause)
    })
}

/// Validates the claim's chain, which must not be empty, off the async threads.
async fn validate_path(
    roots: Arc<Roots>,
    claim: Claim,
    workers: &Workers,
) -> Result<ValidPath, pki::Error> {
    let validate = move || {
        let leaf = &claim.chain[0];
        let issuers = &claim.chain[1..];
        roots.validate(leaf, issuers, claim.purpose(), UnixTime::now())
    };
    workers.run(validate).await
}

/// The leaf of `chain`, and each certificate that is named as the issuer of one already taken. No
/// signature is checked.
fn linked_by_name(chain: &[Certificate]) -> Vec<Certificate> {
    let mut linked = Vec::from_iter(chain.first().cloned());
    loop {
        let is_next = |found: &&Certificate| {
            !linked.contains(found) && linked.iter().any(|below| below.names_as_issuer(found))
        };
        let Some(issuer) = chain.iter().find(is_next) else {
            return linked;
        };
        linked.push(issuer.clone());
    }
}

fn unavailable(claim: &Claim, cause: impl Into<BoxError>) -> Error {
    let message = format_args!("the keys of {} could not be looked up", claim.id);
    Error::new(ErrorKind::Unavailable, message).caused_by(cause)
}
