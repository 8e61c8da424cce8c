//! A layer's current trust, and its approvals of the peers that it has lately seen.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use foldhash::quality::RandomState;
use tokio::time::Instant;

use super::current::CurrentTrust;
use super::{Approval, Claim, IdPattern, Trust};
use crate::httpsec::peer::PeerDigest;
use crate::httpsec::workers::Workers;
use crate::httpsec::{Error, Peer, PeerId};
use crate::support::read_mostly::ReadMostly;
use crate::support::task::boxed_slow_path;

/// After this many bytes of new approvals, those that nothing is using are forgotten.
const CAPACITY: usize = 128 << 20;
/// What an approval counts for beside its peer's id, key and certificates.
const APPROVAL_SIZE: usize = 1 << 10;

pub(crate) struct Verifier {
    current: Arc<CurrentTrust>,
    approvals: ReadMostly<Approvals>,
}

/// Every approval that is in use and not withdrawn is here, or a new trust would not reach it.
#[derive(Default)]
struct Approvals {
    /// It has only peers that have proved their key, so that strangers cannot fill it.
    by_peer: HashMap<PeerDigest, Approval, RandomState>,
    bytes_since_sweep: usize,
}

impl Verifier {
    pub(crate) fn new(trust: Trust) -> Self {
        Self {
            current: Arc::new(CurrentTrust::new(trust)),
            approvals: ReadMostly::default(),
        }
    }

    pub(crate) fn replace(&self, trust: Trust) {
        // The trust comes first, so that every question after the notice goes to the new one.
        self.current.trust.store(Arc::new(trust));
        let mut approvals = self.approvals.write();
        let unused = approvals.sweep();
        for approval in approvals.by_peer.values() {
            approval.note_new_trust();
        }
        drop(approvals);
        drop(unused);
    }

    pub(crate) fn check_binds_ids(&self) -> Result<(), Error> {
        self.current.trust.load().check_binds_ids()
    }

    pub(crate) fn check_allowed(&self, id: &PeerId, patterns: &[IdPattern]) -> Result<(), Error> {
        self.current.trust.load().check_allowed(id, patterns)
    }

    /// Who the claimant may be. It has proved nothing yet. `note` is added to a refusal.
    pub(crate) async fn candidates(
        &self,
        claim: Claim,
        note: Option<String>,
        workers: &Workers,
    ) -> Result<Vec<Peer>, Error> {
        let trust = self.current.trust.load_full();
        let decision = trust.decide(&claim, workers).await;
        let decision = decision.map_err(|error| note.into_iter().fold(error, Error::noting))?;
        let chain = trust
            .needed_certificates(&claim, decision.accepted_by, workers)
            .await;
        let peer = |key| {
            let peer = Peer::new(claim.id.clone(), key, claim.standing.clone(), chain.clone());
            // A peer's tokens share one copy of its certificates.
            let known = self
                .approvals
                .read()
                .by_peer
                .get(peer.digest())
                .map(|known| known.peer().clone());
            known.unwrap_or(peer)
        };
        Ok(decision.keys.into_iter().map(peer).collect())
    }

    /// Checks that a peer, which has proved its key, is trusted for a new request. Its messages
    /// keep the approval.
    pub(crate) async fn confirm(&self, peer: &Peer, now: Instant) -> Result<Approval, Error> {
        let known = self.approvals.read().by_peer.get(peer.digest()).cloned();
        match known {
            Some(approval) if approval.holds_at(now) => Ok(approval),
            lapsed => boxed_slow_path(|| self.approve(peer, lapsed)).await,
        }
    }

    /// Cuts what the peers of this id have open. While they are still trusted, they can start anew.
    pub(crate) fn withdraw(&self, id: &PeerId, reason: &Error) {
        let approvals = self.approvals.read();
        for approval in approvals
            .by_peer
            .values()
            .filter(|approval| approval.peer().id() == id)
        {
            approval.withdraw(reason.clone());
        }
    }

    async fn approve(&self, peer: &Peer, lapsed: Option<Approval>) -> Result<Approval, Error> {
        let approval = lapsed
            .filter(is_renewable)
            .unwrap_or_else(|| self.add(peer));
        approval.renew().await?;
        Ok(approval)
    }

    fn add(&self, peer: &Peer) -> Approval {
        let mut approvals = self.approvals.write();
        // Another request may have been quicker.
        if let Some(approval) = approvals
            .by_peer
            .get(peer.digest())
            .cloned()
            .filter(is_renewable)
        {
            return approval;
        }
        let unused = (approvals.bytes_since_sweep >= CAPACITY).then(|| approvals.sweep());
        let approval = Approval::new(peer.clone(), self.current.clone());
        approvals.by_peer.insert(*peer.digest(), approval.clone());
        approvals.bytes_since_sweep += APPROVAL_SIZE + peer.variable_size();
        drop(approvals);
        drop(unused);
        approval
    }
}

impl Approvals {
    /// Takes out those that nothing is using. Freeing them takes milliseconds, so that is left
    /// until the lock is free.
    fn sweep(&mut self) -> Vec<Approval> {
        self.bytes_since_sweep = 0;
        let unused = self.by_peer.extract_if(|_, approval| !approval.is_in_use());
        unused.map(|(_, approval)| approval).collect()
    }
}

fn is_renewable(approval: &Approval) -> bool {
    approval.withdrawal().is_none()
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.current.trust.load().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::time::Duration;

    use tokio::sync::Notify;
    use tokio::time::{sleep, timeout};

    use super::*;
    use crate::httpsec::ErrorKind;
    use crate::httpsec::peer::Standing;
    use crate::httpsec::trust::Watch;
    use crate::pki::PublicKey;

    const LONE_KEY: &str = "tests/fixtures/keys/spki.pub";

    fn lone_key() -> PublicKey {
        crate::pki::Reader::new()
            .read_path(LONE_KEY)
            .unwrap()
            .public_keys()
            .next()
            .unwrap()
            .clone()
    }

    fn peer(id: impl ToString, key: &PublicKey) -> Peer {
        Peer::new(
            id.to_string().parse().unwrap(),
            key.clone(),
            Standing::Requester,
            Vec::new(),
        )
    }

    #[tokio::test]
    async fn approvals_stay_within_their_capacity_but_for_those_in_use() {
        let key = lone_key();
        let verifier = Verifier::new(Trust::from_path(LONE_KEY).unwrap());
        let in_use = verifier
            .confirm(&peer("streaming", &key), Instant::now())
            .await
            .unwrap();
        let size = APPROVAL_SIZE + in_use.peer().variable_size();
        for number in 0..CAPACITY.div_ceil(size) {
            verifier
                .confirm(&peer(format!("{number:09}"), &key), Instant::now())
                .await
                .unwrap();
        }
        assert_eq!(verifier.approvals.read().by_peer.len(), 2);
        verifier.replace(Trust::default());
        assert_eq!(
            in_use.confirm().await.unwrap_err().kind(),
            ErrorKind::UntrustedPeer
        );
    }

    #[tokio::test]
    async fn a_trust_that_was_replaced_while_it_decided_approves_nobody() {
        let asked = Arc::new(Notify::new());
        let may_answer = Arc::new(Notify::new());
        let signals = (asked.clone(), may_answer.clone());
        let verifier = Verifier::new(Trust::lookup(move |_| {
            let (asked, may_answer) = signals.clone();
            async move {
                asked.notify_one();
                may_answer.notified().await;
                Ok(vec![lone_key()])
            }
        }));
        let replace = async {
            asked.notified().await;
            may_answer.notify_one();
            verifier.replace(Trust::default());
        };
        let bob = peer("bob", &lone_key());
        let (confirmed, ()) = tokio::join!(verifier.confirm(&bob, Instant::now()), replace);
        assert_eq!(confirmed.err().unwrap().kind(), ErrorKind::UntrustedPeer);
    }

    /// It is asked every time, takes two seconds, and goes by what `is_known` was when it was
    /// asked.
    fn slow_lookup(is_known: &Arc<AtomicBool>) -> Trust {
        let is_known = is_known.clone();
        let lookup = Trust::lookup(move |_| {
            let keys = Vec::from_iter(is_known.load(SeqCst).then(lone_key));
            async move {
                sleep(Duration::from_secs(2)).await;
                Ok(keys)
            }
        });
        lookup.recheck_after(Duration::ZERO)
    }

    #[tokio::test(start_paused = true)]
    async fn no_request_passes_on_a_question_that_is_older_than_its_trust_allows() {
        let is_known = Arc::new(AtomicBool::new(true));
        let verifier = Verifier::new(slow_lookup(&is_known));
        let bob = peer("bob", &lone_key());
        let after_the_removal = async {
            sleep(Duration::from_secs(1)).await;
            is_known.store(false, SeqCst);
            verifier.confirm(&bob, Instant::now()).await
        };
        let (before, after) =
            tokio::join!(verifier.confirm(&bob, Instant::now()), after_the_removal);
        assert!(before.is_ok());
        assert!(after.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_source_does_not_starve_the_writes_of_a_socket_that_is_also_read() {
        let verifier = Verifier::new(slow_lookup(&Arc::new(AtomicBool::new(true))));
        let approval = verifier
            .confirm(&peer("bob", &lone_key()), Instant::now())
            .await
            .unwrap();
        let mut reading = Watch::new(approval.clone());
        let mut writing = Watch::new(approval);
        for _ in 0..5 {
            let write = poll_fn(|cx| {
                assert!(reading.poll_withdrawal(cx).is_pending());
                writing.poll_confirm_afresh(cx)
            });
            timeout(Duration::from_secs(10), write)
                .await
                .unwrap()
                .unwrap();
        }
    }

    #[tokio::test]
    async fn a_source_that_panics_is_an_outage() {
        let verifier = Verifier::new(Trust::lookup(async |_| panic!("a fault in the lookup")));
        let confirmed = verifier
            .confirm(&peer("bob", &lone_key()), Instant::now())
            .await;
        assert_eq!(confirmed.err().unwrap().kind(), ErrorKind::Unavailable);
    }
}
