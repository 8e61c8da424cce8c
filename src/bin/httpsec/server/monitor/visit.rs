//! One request, from its arrival until its response's head.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use axum::extract::ConnectInfo;
use http::{Extensions, Method, Request, Response, Uri};
use tower_httpsec::Peer;
use tower_httpsec::httpsec::{ErrorKind, Outcome, Rejection};

use super::Monitor;

/// The status of a request whose caller left before the answer, as nginx has it.
const ABANDONED: u16 = 499;

/// A request that is being watched.
///
/// It is counted and logged when it is dropped. hyper drops a request's future when the caller
/// leaves, so an abandoned request is reported too, although [`Self::finish`] is never called.
pub(super) struct Visit<'a> {
    monitor: &'a Monitor,
    started: Instant,
    /// `None` if there is no access log, which alone shows the peer.
    peer_slot: Option<PeerSlot>,
    /// An answered handshake has a counter of its own, and is not reported as a request.
    is_handshake: bool,
    summary: Summary,
}

/// What the metrics and the access log learn about a request.
pub(super) struct Summary {
    /// `None` on a Unix socket.
    pub(super) remote: Option<SocketAddr>,
    pub(super) method: Method,
    pub(super) uri: Uri,
    /// For a sealed response, this is the status of the inner message.
    pub(super) status: u16,
    /// The time until the response's head, or until the caller left.
    pub(super) duration: Duration,
    pub(super) peer: Option<Peer>,
    pub(super) refusal: Option<Refusal>,
}

/// The kind of reason for which a request was refused, such as `unknown-token`.
///
/// The command puts one in the extensions of a refusal that it makes itself. It becomes a metric's
/// label, so it must never hold text that a peer chose.
#[derive(Clone)]
pub(crate) struct Refusal(pub(crate) String);

/// Carries the verified peer back to the [`Visit`], which stands outside the server layer.
///
/// The visit puts a clone in the request's extensions, and [`note_peer`] fills it once the layer
/// has let the request through. So the peer is known even if no response ever comes.
#[derive(Clone, Default)]
struct PeerSlot(Arc<OnceLock<Peer>>);

/// Tells the access log who sent a request, given the extensions that the server layer left on it.
pub(crate) fn note_peer(extensions: &Extensions) {
    if let Some(PeerSlot(slot)) = extensions.get()
        && let Some(peer) = extensions.get::<Peer>()
    {
        let _ = slot.set(peer.clone());
    }
}

impl<'a> Visit<'a> {
    pub(super) fn begin<B>(monitor: &'a Monitor, request: &mut Request<B>) -> Self {
        let peer_slot = monitor.log.is_some().then(PeerSlot::default);
        if let Some(slot) = &peer_slot {
            request.extensions_mut().insert(slot.clone());
        }

        let connect_info = request.extensions().get::<ConnectInfo<SocketAddr>>();
        let summary = Summary {
            remote: connect_info.map(|ConnectInfo(remote)| *remote),
            method: request.method().clone(),
            uri: request.uri().clone(),
            status: ABANDONED,
            duration: Duration::ZERO,
            peer: None,
            refusal: None,
        };
        Self {
            monitor,
            started: Instant::now(),
            peer_slot,
            is_handshake: false,
            summary,
        }
    }

    /// Completes the summary from the response, and reports the visit by dropping it.
    pub(super) fn finish<B>(mut self, response: &Response<B>) {
        let extensions = response.extensions();
        let outcome = extensions.get::<Outcome>();
        self.is_handshake = outcome == Some(&Outcome::Handshake);
        self.summary.status = match outcome {
            Some(Outcome::Sealed(inner_status)) => inner_status.as_u16(),
            _ => response.status().as_u16(),
        };
        self.summary.peer = extensions.get::<Peer>().cloned();
        self.summary.refusal = match extensions.get::<Rejection>() {
            Some(rejection) => Some(rejection.kind().into()),
            None => extensions.get::<Refusal>().cloned(),
        };
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        if self.is_handshake {
            self.monitor.metrics.count_handshake();
            return;
        }

        let summary = &mut self.summary;
        summary.duration = self.started.elapsed();
        if let Some(PeerSlot(slot)) = &self.peer_slot
            && let Some(peer) = slot.get()
        {
            summary.peer = Some(peer.clone());
        }

        tracing::debug!(
            method = %summary.method,
            path = ?summary.uri.path(),
            record.status = summary.status,
            "a request ended"
        );
        if self.monitor.has_admin {
            self.monitor.metrics.count_request(summary);
        }
        if let Some(log) = &self.monitor.log {
            log.write(summary);
        }
    }
}

impl From<ErrorKind> for Refusal {
    /// `UnknownToken` becomes `unknown-token`, as in the `Httpsec-Rejection` header.
    fn from(kind: ErrorKind) -> Self {
        let mut words = String::new();
        for letter in format!("{kind:?}").chars() {
            if letter.is_ascii_uppercase() && !words.is_empty() {
                words.push('-');
            }
            words.push(letter.to_ascii_lowercase());
        }
        Self(words)
    }
}
