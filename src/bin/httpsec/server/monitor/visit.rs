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

/// It is reported when it is dropped, so that an abandoned request is too.
pub(super) struct Visit<'a> {
    monitor: &'a Monitor,
    started: Instant,
    caller: Option<PeerSlot>,
    is_handshake: bool,
    record: Summary,
}

pub(super) struct Summary {
    pub(super) remote: Option<SocketAddr>,
    pub(super) method: Method,
    pub(super) uri: Uri,
    /// The one inside the seal, if there is one.
    pub(super) status: u16,
    pub(super) duration: Duration,
    pub(super) peer: Option<Peer>,
    pub(super) refusal: Option<Refusal>,
}

/// In the extensions of a response that the command made itself: the kind of the reason, in words
/// of ours.
#[derive(Clone)]
pub(crate) struct Refusal(pub(crate) String);

/// Takes the peer from inside the server layer to outside it.
#[derive(Clone, Default)]
struct PeerSlot(Arc<OnceLock<Peer>>);

/// Tells the access log whose verified request has these extensions.
pub(crate) fn note_peer(extensions: &Extensions) {
    if let Some(caller) = extensions.get::<PeerSlot>()
        && let Some(peer) = extensions.get::<Peer>()
    {
        let _ = caller.0.set(peer.clone());
    }
}

impl<'a> Visit<'a> {
    pub(super) fn begin<B>(monitor: &'a Monitor, request: &mut Request<B>) -> Self {
        let caller = monitor.log.is_some().then(PeerSlot::default);
        if let Some(caller) = &caller {
            request.extensions_mut().insert(caller.clone());
        }
        let record = Summary {
            remote: request
                .extensions()
                .get()
                .map(|ConnectInfo(remote)| *remote),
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
            caller,
            is_handshake: false,
            record,
        }
    }

    pub(super) fn finish<B>(mut self, response: &Response<B>) {
        let extensions = response.extensions();
        let outcome = extensions.get::<Outcome>();
        self.is_handshake = outcome == Some(&Outcome::Handshake);
        self.record.status = match outcome {
            Some(Outcome::Sealed(status)) => status.as_u16(),
            _ => response.status().as_u16(),
        };
        self.record.peer = extensions.get().cloned();
        let rejection = extensions
            .get::<Rejection>()
            .map(|rejection| rejection.kind().into());
        self.record.refusal = rejection.or_else(|| extensions.get().cloned());
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        let Self {
            monitor, record, ..
        } = self;
        if self.is_handshake {
            return monitor.metrics.count_handshake();
        }
        record.duration = self.started.elapsed();
        if let Some(peer) = self.caller.as_ref().and_then(|caller| caller.0.get()) {
            record.peer = Some(peer.clone());
        }
        tracing::debug!(method = %record.method, path = ?record.uri.path(), record.status, "a request ended");
        if monitor.has_admin {
            monitor.metrics.count(record);
        }
        if let Some(log) = &monitor.log {
            log.write(record);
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
