//! Asks each source of trust about a claim, the cheapest first.

use std::time::Duration;

use rustls::pki_types::UnixTime;

use super::{Claim, Trust};
use crate::httpsec::peer::Standing;
use crate::httpsec::workers::Workers;
use crate::httpsec::{Error, ErrorKind};
use crate::pki::{self, Certificate, Fingerprint, PublicKey};
use crate::support::task::within;

const SOURCE_TIMEOUT: Duration = Duration::from_secs(10);

/// The keys that a claim may use, of which there is at least one.
pub(super) struct Decision {
    pub(super) keys: Vec<PublicKey>,
    pub(super) accepted_by: AcceptedBy,
}

/// Which part of the trust accepted a claim.
pub(super) enum AcceptedBy {
    Pin,
    /// A CA, with those of the claim's certificates that its check used.
    Authority(Vec<Certificate>),
    Source,
    /// A known-peers file has the key.
    KnownPeer,
    /// The key is to be recorded once its holder has proved itself.
    FirstUse,
}

/// What the sources that did not accept a claim had to say.
#[derive(Default)]
struct Findings {
    /// The id has these keys.
    expected: Vec<Fingerprint>,
    /// A CA knows the certificate, and objects.
    objection: Option<String>,
    /// No CA knows the certificate.
    unknown_issuer: Option<pki::Error>,
    outage: Option<Error>,
}

impl Trust {
    pub(super) async fn decide(&self, claim: &Claim, workers: &Workers) -> Result<Decision, Error> {
        let id = &claim.id;
        let presented = claim.key.as_ref();
        if let Some(Err(error)) = presented.map(|key| key.kind().check_for_httpsec()) {
            return Err(untrusted(format_args!("{id} presented an unusable key")).caused_by(error));
        }
        let mut findings = Findings::default();
        let accept = |keys, accepted_by| Ok(Decision { keys, accepted_by });

        let is_alone =
            self.roots.is_empty() && self.sources.is_empty() && self.first_use.is_empty();
        let pins = self
            .pins
            .get(id, is_alone)
            .iter()
            .map(|pin| (pin.fingerprint, pin.key.as_ref()));
        if let Some(keys) = findings.select(presented, pins) {
            return accept(self.keep_those_of_host(claim, keys)?, AcceptedBy::Pin);
        }
        if matches!(claim.standing, Standing::OtherResponder { .. }) && !is_alone {
            let advice = "it is not the URL's host, so name it as the expected peer (`expect_peer`, or `--expect`)";
            return Err(findings.into_error(claim, presented).noting(advice));
        }

        if claim.standing == Standing::HostResponder {
            let keys_of_host = self.pins.of_host(id.as_str());
            let is_pinned_key =
                presented.is_some_and(|key| keys_of_host.contains(&key.fingerprint()));
            if !keys_of_host.is_empty() && !is_pinned_key {
                findings.expected = keys_of_host;
                return Err(findings.into_error(claim, presented));
            }
        }

        if let Some(used) = self.ask_authorities(claim, &mut findings, workers).await {
            return accept(
                Vec::from_iter(presented.cloned()),
                AcceptedBy::Authority(used),
            );
        }

        for source in &self.sources {
            match within(SOURCE_TIMEOUT, source.keys(claim)).await {
                Ok(keys) => {
                    if let Some(keys) = findings.select(
                        presented,
                        keys.iter().map(|key| (key.fingerprint(), Some(key))),
                    ) {
                        return accept(keys, AcceptedBy::Source);
                    }
                }
                Err(cause) => findings.outage = Some(unavailable(claim, cause)),
            }
        }

        // First use is for strangers only: it must not overrule a source that knows better, or
        // might.
        let is_stranger = findings.expected.is_empty()
            && findings.objection.is_none()
            && findings.outage.is_none();
        // A token that kept no certificates cannot show that no CA objects, so its peer must shake
        // hands again.
        let may_hide_an_objection = claim.chain.is_empty() && !self.roots.is_empty();
        if is_stranger
            && !may_hide_an_objection
            && !self.first_use.is_empty()
            && !self.pins.has_lookalike(id)
        {
            for file in &self.first_use {
                let (file, owned) = (file.clone(), id.clone());
                let known = workers
                    .run(move || file.keys_of(&owned))
                    .await
                    .map_err(|cause| unavailable(claim, cause))?;
                if let Some(keys) =
                    findings.select(presented, known.into_iter().map(|known| (known, None)))
                {
                    return accept(keys, AcceptedBy::KnownPeer);
                }
            }
            if let (Some(key), true) = (presented, findings.expected.is_empty()) {
                return accept(vec![key.clone()], AcceptedBy::FirstUse);
            }
        }
        Err(findings.into_error(claim, presented))
    }

    /// Of the certificates of a claim that was accepted, those that it takes to ask this trust
    /// again.
    ///
    /// A responder keeps them with each token, and the requester chooses what it presents.
    pub(super) async fn needed_certificates(
        &self,
        claim: &Claim,
        accepted_by: AcceptedBy,
        workers: &Workers,
    ) -> Vec<Certificate> {
        let is_any_read = self
            .sources
            .iter()
            .any(|source| source.reads_certificates());
        match accepted_by {
            // A requester has few arrangements, and so keeps whatever a later trust may need.
            _ if claim.standing != Standing::Requester => claim.chain.clone(),
            AcceptedBy::Authority(used) => used,
            // A CA that vouches too keeps the peer in when its pin is removed.
            AcceptedBy::Pin => self
                .ask_authorities(claim, &mut Findings::default(), workers)
                .await
                .unwrap_or_default(),
            AcceptedBy::Source | AcceptedBy::KnownPeer | AcceptedBy::FirstUse if is_any_read => {
                claim.chain.clone()
            }
            AcceptedBy::Source => Vec::new(),
            // First use holds only while no CA objects.
            AcceptedBy::KnownPeer | AcceptedBy::FirstUse => linked_by_name(&claim.chain),
        }
    }

    /// If a CA vouches for the claim, the presented certificates that it took to find that, the
    /// leaf first.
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
            let (roots, owned) = (roots.clone(), claim.clone());
            let path = workers.run(move || {
                roots.validate(
                    &owned.chain[0],
                    &owned.chain[1..],
                    owned.purpose(),
                    UnixTime::now(),
                )
            });
            match path.await {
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
                    findings.unknown_issuer = Some(error)
                }
                // Another set may have the same root without this CRL.
                Err(error) if error.kind() == pki::ErrorKind::Revoked => {
                    findings.objection = Some(error.to_string());
                    return None;
                }
                Err(error) => findings.objection = Some(error.to_string()),
            }
        }
        is_vouched_for.then_some(used)
    }

    /// One pinned peer must not answer at a host that is another's id. Of a responder's pinned
    /// keys, this leaves those that may answer at its URL.
    fn keep_those_of_host(
        &self,
        claim: &Claim,
        mut keys: Vec<PublicKey>,
    ) -> Result<Vec<PublicKey>, Error> {
        let Standing::OtherResponder { host } = &claim.standing else {
            return Ok(keys);
        };
        let keys_of_host = self.pins.of_host(host);
        if keys_of_host.is_empty() {
            return Ok(keys);
        }
        keys.retain(|key| keys_of_host.contains(&key.fingerprint()));
        if keys.is_empty() {
            let id = &claim.id;
            let advice = format_args!(
                "if {id} is meant, name it as the expected peer (`expect_peer`, or `--expect`)"
            );
            return Err(untrusted(format_args!(
                "{id} answered at {host}, for which another key is pinned; {advice}"
            )));
        }
        Ok(keys)
    }
}

impl Findings {
    /// Of the keys that a source has for the id: the presented one or, if none was presented, all.
    fn select<'a>(
        &mut self,
        presented: Option<&PublicKey>,
        known: impl Iterator<Item = (Fingerprint, Option<&'a PublicKey>)>,
    ) -> Option<Vec<PublicKey>> {
        let mut keys = Vec::new();
        for (fingerprint, key) in known {
            self.expected.push(fingerprint);
            // Only in HTTPsec/1.0 may a peer present none.
            let key = presented.or(key.filter(|key| key.kind().check_for_standard().is_ok()));
            keys.extend(
                key.filter(|key| key.fingerprint() == fingerprint && !keys.contains(*key))
                    .cloned(),
            );
        }
        (!keys.is_empty()).then_some(keys)
    }

    fn into_error(self, Claim { id, .. }: &Claim, presented: Option<&PublicKey>) -> Error {
        let expected = self
            .expected
            .iter()
            .take(4)
            .map(Fingerprint::to_string)
            .collect::<Vec<_>>()
            .join(" or ");
        match (self, presented.map(PublicKey::fingerprint)) {
            (
                Self {
                    outage: Some(outage),
                    ..
                },
                _,
            ) => outage,
            (
                Self {
                    objection: Some(objection),
                    ..
                },
                _,
            ) => untrusted(format_args!("{id} is not trusted: {objection}")),
            (_, Some(key)) if !expected.is_empty() => untrusted(format_args!(
                "{id} presented key {key}, expected {expected}"
            )),
            (
                Self {
                    unknown_issuer: Some(error),
                    ..
                },
                _,
            ) => untrusted(format_args!("{id} is not trusted: {error}")),
            (_, Some(key)) => {
                untrusted(format_args!("{id}, with key {key}, is not a trusted peer"))
            }
            (_, None) => untrusted(format_args!(
                "{id} presented no certificate, and no usable key is known for it"
            )),
        }
    }
}

/// The leaf, and those certificates of `chain` that stand above it by their names.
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

pub(super) fn untrusted(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::UntrustedPeer, message)
}

fn unavailable(claim: &Claim, cause: impl Into<crate::BoxError>) -> Error {
    Error::new(
        ErrorKind::Unavailable,
        format_args!("the keys of {} could not be looked up", claim.id),
    )
    .caused_by(cause)
}
