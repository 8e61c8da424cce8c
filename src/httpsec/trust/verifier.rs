//! A layer's current trust, and which peers it has lately accepted.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::RandomState;
use tokio::time::Instant;

use super::decision::untrusted;
use super::{Claim, IdPattern, Trust};
use crate::httpsec::peer::Tag;
use crate::httpsec::workers::Workers;
use crate::httpsec::{Error, ErrorKind, Peer, PeerId};
use crate::support::read_mostly::ReadMostly;
use crate::support::task::seldom;

const RECHECK_AFTER: Duration = Duration::from_secs(60);
const CAPACITY: usize = 100_000;

pub(crate) struct Verifier {
    current: ReadMostly<Snapshot>,
    /// Apart from the workers of initializations, so that a flood of those does not hold up working peers.
    workers: Workers,
}

/// Approvals live and die with the trust that gave them.
struct Snapshot {
    trust: Arc<Trust>,
    /// Only peers that have proved their key, so that strangers cannot fill it.
    approved: HashMap<Tag, (Peer, Instant), RandomState>,
}

impl Verifier {
    pub(crate) fn new(trust: Trust) -> Self {
        Self {
            current: ReadMostly::new(Snapshot::new(trust)),
            workers: Workers::new(Workers::default_concurrency()),
        }
    }

    pub(crate) fn replace(&self, trust: Trust) {
        // It is dropped once the lock is free.
        let _old = std::mem::replace(&mut *self.current.write(), Snapshot::new(trust));
    }

    pub(crate) fn check_binds_ids(&self) -> Result<(), Error> {
        self.trust().check_binds_ids()
    }

    pub(crate) fn check_allowed(&self, id: &PeerId, patterns: &[IdPattern]) -> Result<(), Error> {
        self.current.read().trust.check_allowed(id, patterns)
    }

    /// Who the claimant may be. It has proved nothing yet. `note` is added to a refusal.
    pub(crate) async fn candidates(
        &self,
        claim: Claim,
        note: Option<String>,
        workers: &Workers,
    ) -> Result<Vec<Peer>, Error> {
        let decision = self.trust().decide(&claim, None, workers).await;
        let decision = decision.map_err(|error| note.into_iter().fold(error, Error::noting))?;
        let peer = |key| {
            let peer = Peer::new(claim.id.clone(), key, claim.standing, claim.chain.clone());
            // A peer's tokens share one copy of its certificate.
            let known = self.current.read().approved.get(peer.tag()).map(|known| known.0.clone());
            known.filter(|known| known.chain() == peer.chain()).unwrap_or(peer)
        };
        Ok(decision.keys.into_iter().map(peer).collect())
    }

    /// Checks that a peer, which has proved its key, is still trusted.
    pub(crate) async fn confirm(&self, peer: &Peer, now: Instant) -> Result<(), Error> {
        if self.current.read().is_approved(peer, now) {
            return Ok(());
        }
        seldom(|| self.ask_again(peer, now)).await
    }

    async fn ask_again(&self, peer: &Peer, now: Instant) -> Result<(), Error> {
        let trust = self.trust();
        let claim = Claim { id: peer.id().clone(), chain: peer.chain().to_vec(), standing: peer.standing() };
        let decision = trust.decide(&claim, Some(peer.public_key()), &self.workers).await?;
        if let Some(file) = trust.first_use.first().filter(|_| decision.is_first_use).cloned() {
            let (id, key) = (peer.id(), peer.fingerprint());
            let recorded = self.workers.run(move || file.record(&claim.id, key)).await.map_err(|cause| {
                Error::new(ErrorKind::Unavailable, format_args!("the key of {id} could not be recorded"))
                    .caused_by(cause)
            })?;
            if recorded != key {
                return Err(untrusted(format_args!("{id} presented key {key}, expected {recorded}")));
            }
        }
        self.approve(&trust, peer, now);
        Ok(())
    }

    fn approve(&self, by: &Arc<Trust>, peer: &Peer, now: Instant) {
        let mut current = self.current.write();
        // The trust may have been replaced while it was being asked.
        if !Arc::ptr_eq(&current.trust, by) {
            return;
        }
        let forgotten = (current.approved.len() >= CAPACITY).then(|| std::mem::take(&mut current.approved));
        current.approved.insert(*peer.tag(), (peer.clone(), now));
        // In this order, since freeing them takes milliseconds.
        drop((current, forgotten));
    }

    fn trust(&self) -> Arc<Trust> {
        self.current.read().trust.clone()
    }
}

impl Snapshot {
    fn new(trust: Trust) -> Self {
        Self { trust: Arc::new(trust), approved: HashMap::default() }
    }

    fn is_approved(&self, peer: &Peer, now: Instant) -> bool {
        let lifetime = self.trust.recheck_after.unwrap_or(RECHECK_AFTER);
        self.approved.get(peer.tag()).is_some_and(|approval| now.duration_since(approval.1) < lifetime)
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.trust().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::httpsec::peer::Standing;

    #[tokio::test]
    async fn approvals_stay_within_their_capacity() {
        let key = crate::pki::Reader::new().read_path("tests/fixtures/keys/spki.pub").unwrap();
        let key = key.public_keys().next().unwrap();
        let verifier = Verifier::new(Trust::from_path("tests/fixtures/keys/spki.pub").unwrap());
        for number in 0..=CAPACITY {
            let peer =
                Peer::new(number.to_string().parse().unwrap(), key.clone(), Standing::Requester, Vec::new());
            verifier.confirm(&peer, Instant::now()).await.unwrap();
        }
        assert_eq!(verifier.current.read().approved.len(), 1);
    }

    #[tokio::test]
    async fn a_trust_that_was_replaced_while_it_decided_approves_nobody() {
        let trust = |name| Trust::from_path(format!("tests/vectors/{name}.crt")).unwrap();
        let bob = crate::Identity::from_files("tests/vectors/bob.key", "tests/vectors/bob.crt").unwrap();
        let peer = Peer::new(
            bob.id().clone(),
            bob.certificate().public_key().clone(),
            Standing::Requester,
            Vec::new(),
        );
        let (verifier, now) = (Verifier::new(trust("bob")), Instant::now());
        verifier.confirm(&peer, now).await.unwrap();
        let old = verifier.trust();
        verifier.replace(trust("alice"));
        verifier.approve(&old, &peer, now);
        assert_eq!(verifier.confirm(&peer, now).await.unwrap_err().kind(), ErrorKind::UntrustedPeer);
    }
}
