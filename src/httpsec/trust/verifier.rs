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

/// After this many bytes of new approvals, those that nothing is using are forgotten. That is about
/// 100,000 peers. Forgetting one only costs a question at its next request.
const CAPACITY: usize = 128 << 20;
/// The bytes that an approval counts for, beside its peer's id, key and certificates.
const APPROVAL_SIZE: usize = 1 << 10;

/// What a layer calls to learn whether a peer is trusted.
///
/// It keeps one [`Approval`] for each peer, so that most requests need only a look-up, and so that
/// a change of trust reaches everything that a peer has open.
pub(crate) struct Verifier {
    current: Arc<CurrentTrust>,
    approvals: ReadMostly<Approvals>,
}

/// Every approval that is in use and not withdrawn must be in this map, or a new trust would not
/// reach it.
#[derive(Default)]
struct Approvals {
    /// Only a peer that has proved its key is added, so a mere claim takes no room.
    by_peer: HashMap<PeerDigest, Approval, RandomState>,
    /// The size of the approvals that were added since the last sweep.
    bytes_since_sweep: usize,
}

impl Verifier {
    pub(crate) fn new(trust: Trust) -> Self {
        Self {
            current: Arc::new(CurrentTrust::new(trust)),
            approvals: ReadMostly::default(),
        }
    }

    /// Puts `trust` in force. Once this returns, nothing passes on an answer of the old trust.
    ///
    /// This withdraws nothing itself. It makes each approval lapse, and wakes what waits on it. A
    /// body's next frame, or else the cutter's task, then asks the new trust, and a refusal
    /// withdraws the approval.
    pub(crate) fn replace(&self, trust: Trust) {
        // The trust is stored before the approvals are told, so that each question which they then
        // start goes to the new trust.
        self.current.trust.store(Arc::new(trust));

        let mut approvals = self.approvals.write();
        let unused = approvals.sweep();
        for approval in approvals.by_peer.values() {
            approval.note_new_trust();
        }
        drop(approvals);
        drop(unused);
    }

    /// See [`Trust::check_binds_ids`].
    pub(crate) fn check_binds_ids(&self) -> Result<(), Error> {
        self.current.trust.load().check_binds_ids()
    }

    /// See [`Trust::check_allowed`].
    pub(crate) fn check_allowed(&self, id: &PeerId, patterns: &[IdPattern]) -> Result<(), Error> {
        self.current.trust.load().check_allowed(id, patterns)
    }

    /// The peers that the sender of `claim` may be, one for each key that the trust allows it. The
    /// handshake must still prove that the sender holds one of those keys.
    ///
    /// The list is never empty, and has exactly one peer if the claim has a certificate. `note` is
    /// added to the message of a refusal.
    pub(crate) async fn candidates(
        &self,
        claim: Claim,
        note: Option<String>,
        workers: &Workers,
    ) -> Result<Vec<Peer>, Error> {
        let trust = self.current.trust.load_full();
        let decision = trust.decide(&claim, workers).await;
        let decision = decision.map_err(|error| match note {
            Some(note) => error.noting(note),
            None => error,
        })?;
        let chain = trust
            .needed_certificates(&claim, decision.accepted_by, workers)
            .await;

        let peers = decision.keys.into_iter().map(|key| {
            let peer = Peer::new(claim.id.clone(), key, claim.standing.clone(), chain.clone());
            self.deduplicate(peer)
        });
        Ok(peers.collect())
    }

    /// Checks that a peer, which has proved its key, is trusted for a new request. The request's
    /// messages keep the approval, and confirm it as they go on.
    pub(crate) async fn approve_request(
        &self,
        peer: &Peer,
        now: Instant,
    ) -> Result<Approval, Error> {
        let known = self.approvals.read().by_peer.get(peer.digest()).cloned();
        match known {
            Some(approval) if approval.holds_at(now) => Ok(approval),
            lapsed => boxed_slow_path(|| self.approve_by_asking(peer, lapsed)).await,
        }
    }

    /// Cuts everything that the peers with this id have open. A peer that is still trusted gets a
    /// new approval with its next request.
    pub(crate) fn withdraw(&self, id: &PeerId, reason: &Error) {
        let approvals = self.approvals.read();
        for approval in approvals.by_peer.values() {
            if approval.peer().id() == id {
                approval.withdraw(reason.clone());
            }
        }
    }

    /// Returns the copy of `peer` that its approval holds, if it has one, so that all the peer's
    /// tokens share one copy of its certificates.
    fn deduplicate(&self, peer: Peer) -> Peer {
        match self.approvals.read().by_peer.get(peer.digest()) {
            Some(approval) => approval.peer().clone(),
            None => peer,
        }
    }

    /// Asks the trust about `peer`, through its lapsed approval or else through a new one.
    async fn approve_by_asking(
        &self,
        peer: &Peer,
        lapsed: Option<Approval>,
    ) -> Result<Approval, Error> {
        let approval = lapsed
            .filter(is_renewable)
            .unwrap_or_else(|| self.add(peer));
        approval.renew().await?;
        Ok(approval)
    }

    /// Adds an approval for `peer`, in place of any that was withdrawn.
    fn add(&self, peer: &Peer) -> Approval {
        let mut approvals = self.approvals.write();
        // Another request may have added one since the caller looked.
        if let Some(approval) = approvals.by_peer.get(peer.digest())
            && is_renewable(approval)
        {
            return approval.clone();
        }

        let mut unused = Vec::new();
        if approvals.bytes_since_sweep >= CAPACITY {
            unused = approvals.sweep();
        }
        let approval = Approval::new(peer.clone(), self.current.clone());
        approvals.by_peer.insert(*peer.digest(), approval.clone());
        approvals.bytes_since_sweep += APPROVAL_SIZE + peer.variable_size();

        drop(approvals);
        drop(unused);
        approval
    }
}

impl Approvals {
    /// Takes out the approvals that nothing is using. Freeing them takes milliseconds, so the
    /// caller drops them after it has released the lock.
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
    use crate::httpsec::trust::ApprovalPoller;
    use crate::pki::{PublicKey, Reader};

    const LONE_KEY: &str = "tests/fixtures/keys/spki.pub";

    fn lone_key() -> PublicKey {
        let bundle = Reader::new().read_path(LONE_KEY).unwrap();
        bundle.public_keys().next().unwrap().clone()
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
            .approve_request(&peer("streaming", &key), Instant::now())
            .await
            .unwrap();
        let size = APPROVAL_SIZE + in_use.peer().variable_size();
        for number in 0..CAPACITY.div_ceil(size) {
            verifier
                .approve_request(&peer(format!("{number:09}"), &key), Instant::now())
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

    /// A lookup that signals `asked`, and then waits for `may_answer` before it accepts the peer.
    fn gated_lookup(asked: Arc<Notify>, may_answer: Arc<Notify>) -> Trust {
        Trust::lookup(move |_| {
            let asked = asked.clone();
            let may_answer = may_answer.clone();
            async move {
                asked.notify_one();
                may_answer.notified().await;
                Ok(vec![lone_key()])
            }
        })
    }

    #[tokio::test]
    async fn a_trust_that_was_replaced_while_it_decided_approves_nobody() {
        let asked = Arc::new(Notify::new());
        let may_answer = Arc::new(Notify::new());
        let verifier = Verifier::new(gated_lookup(asked.clone(), may_answer.clone()));
        let replace = async {
            asked.notified().await;
            may_answer.notify_one();
            verifier.replace(Trust::default());
        };
        let bob = peer("bob", &lone_key());
        let (confirmed, ()) = tokio::join!(verifier.approve_request(&bob, Instant::now()), replace);
        assert_eq!(confirmed.err().unwrap().kind(), ErrorKind::UntrustedPeer);
    }

    /// A lookup that is asked for every request. It reads `is_known` at once, and answers two
    /// seconds later.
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
            verifier.approve_request(&bob, Instant::now()).await
        };
        let (before, after) = tokio::join!(
            verifier.approve_request(&bob, Instant::now()),
            after_the_removal
        );
        assert!(before.is_ok());
        assert_eq!(after.err().unwrap().kind(), ErrorKind::UntrustedPeer);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_source_does_not_starve_the_writes_of_a_socket_that_is_also_read() {
        let verifier = Verifier::new(slow_lookup(&Arc::new(AtomicBool::new(true))));
        let approval = verifier
            .approve_request(&peer("bob", &lone_key()), Instant::now())
            .await
            .unwrap();
        let mut reading = ApprovalPoller::new(approval.clone());
        let mut writing = ApprovalPoller::new(approval);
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
            .approve_request(&peer("bob", &lone_key()), Instant::now())
            .await;
        assert_eq!(confirmed.err().unwrap().kind(), ErrorKind::Unavailable);
    }
}
