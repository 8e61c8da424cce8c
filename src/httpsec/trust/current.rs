//! The trust that a layer has in force, and how it is asked about a peer that has proved its key.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::decision::AcceptedBy;
use super::findings::untrusted;
use super::{Claim, Trust};
use crate::httpsec::tokens::MAX_DURATION;
use crate::httpsec::workers::Workers;
use crate::httpsec::{Error, ErrorKind, Peer};

/// The default of [`Trust::recheck_after`].
const DEFAULT_RECHECK_AFTER: Duration = Duration::from_secs(60);

/// A layer's replaceable [`Trust`].
///
/// The verifier shares this with each of its approvals, so that an open message can still ask about
/// its peer after the layer has been dropped.
pub(super) struct CurrentTrust {
    pub(super) trust: ArcSwap<Trust>,
    /// These are separate from the workers for handshakes, so that a flood of handshakes does not
    /// hold up the rechecks of working peers.
    workers: Workers,
}

/// The trust's answer for a peer that it accepts.
pub(super) struct Acceptance {
    /// How long the answer holds.
    pub(super) recheck_after: Duration,
    /// Whether the part that accepted the peer can have an outage. A source or a known-peers file
    /// can, and a pin or a CA cannot.
    pub(super) can_be_down: bool,
}

impl CurrentTrust {
    pub(super) fn new(trust: Trust) -> Self {
        Self {
            trust: ArcSwap::from_pointee(trust),
            workers: Workers::new(Workers::default_concurrency()),
        }
    }

    /// Asks whether `peer` is trusted. The peer must have proved its key, since trust on first use
    /// records the key here.
    pub(super) async fn ask_about(&self, peer: &Peer) -> Result<Acceptance, Error> {
        let trust = self.trust.load_full();
        let claim = Claim::proved_by(peer);
        let accepted_by = trust.decide(&claim, &self.workers).await?.accepted_by;
        if matches!(accepted_by, AcceptedBy::FirstUse) {
            self.record_first_use(&trust, peer).await?;
        }

        let recheck_after = trust.recheck_after.unwrap_or(DEFAULT_RECHECK_AFTER);
        Ok(Acceptance {
            recheck_after: recheck_after.min(MAX_DURATION),
            can_be_down: !matches!(accepted_by, AcceptedBy::Pin | AcceptedBy::Authority(_)),
        })
    }

    /// Records the peer's key in the first known-peers file.
    async fn record_first_use(&self, trust: &Trust, peer: &Peer) -> Result<(), Error> {
        let file = trust.first_use.first();
        let file = Arc::clone(file.expect("only a file accepts on first use"));
        let id = peer.id();
        let key = peer.fingerprint();

        let owned_id = id.clone();
        let recorded = self.workers.run(move || file.record(&owned_id, key)).await;
        let recorded = recorded.map_err(|cause| {
            let message = format_args!("the key of {id} could not be recorded");
            Error::new(ErrorKind::Unavailable, message).caused_by(cause)
        })?;

        // Another key may have been recorded for the id since the decision.
        if recorded != key {
            return Err(untrusted(format_args!(
                "{id} presented key {key}, expected {recorded}"
            )));
        }
        Ok(())
    }
}
