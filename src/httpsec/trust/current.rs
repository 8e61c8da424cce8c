//! Asks a layer's current trust about a peer that has proved its key.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::decision::{AcceptedBy, untrusted};
use super::{Claim, Trust};
use crate::httpsec::workers::Workers;
use crate::httpsec::{Error, ErrorKind, Peer};

const RECHECK_AFTER: Duration = Duration::from_secs(60);
/// A longer interval is cut to this, so that adding it to a time cannot overflow.
const LONGEST_INTERVAL: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// The part of a verifier that its approvals share, and that an open message keeps alive.
pub(super) struct CurrentTrust {
    pub(super) trust: ArcSwap<Trust>,
    /// These are apart from the workers of handshakes, so that a flood of those does not hold up
    /// working peers.
    workers: Workers,
}

/// The trust's answer for a peer that it accepts.
pub(super) struct Acceptance {
    pub(super) recheck_after: Duration,
    /// Whether what vouched for the peer can be out of service, as a pin or a CA cannot.
    pub(super) can_be_down: bool,
}

impl CurrentTrust {
    pub(super) fn new(trust: Trust) -> Self {
        Self {
            trust: ArcSwap::from_pointee(trust),
            workers: Workers::new(Workers::default_concurrency()),
        }
    }

    pub(super) async fn ask_about(&self, peer: &Peer) -> Result<Acceptance, Error> {
        let trust = self.trust.load_full();
        let decision = trust.decide(&Claim::of(peer), &self.workers).await?;
        if matches!(decision.accepted_by, AcceptedBy::FirstUse) {
            self.record_first_use(&trust, peer).await?;
        }
        Ok(Acceptance {
            recheck_after: trust
                .recheck_after
                .unwrap_or(RECHECK_AFTER)
                .min(LONGEST_INTERVAL),
            can_be_down: !matches!(
                decision.accepted_by,
                AcceptedBy::Pin | AcceptedBy::Authority(_)
            ),
        })
    }

    async fn record_first_use(&self, trust: &Trust, peer: &Peer) -> Result<(), Error> {
        let file = Arc::clone(
            trust
                .first_use
                .first()
                .expect("only a file accepts on first use"),
        );
        let id = peer.id();
        let key = peer.fingerprint();
        let owned_id = id.clone();
        let recorded = self
            .workers
            .run(move || file.record(&owned_id, key))
            .await
            .map_err(|cause| {
                Error::new(
                    ErrorKind::Unavailable,
                    format_args!("the key of {id} could not be recorded"),
                )
                .caused_by(cause)
            })?;
        if recorded != key {
            return Err(untrusted(format_args!(
                "{id} presented key {key}, expected {recorded}"
            )));
        }
        Ok(())
    }
}
