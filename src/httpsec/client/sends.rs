//! How often a request may be sent.
//!
//! A responder that has lost a token answers 401, and the request can then be sent again under a
//! new one. But nothing authenticates a 401: anyone on the path can drop the response to a request
//! that has run, and forge one. So only a request that may run twice is sent again.

use http::Request;
use http::request::Parts;

use super::Idempotent;
use super::settings::Settings;
use crate::error::sources;
use crate::httpsec::{Error, ErrorKind};

/// The error of [`Sends::give_up`] spells this number out.
const MAX_SENDS: u8 = 3;

/// Counts the sends of one request.
pub(super) struct Sends {
    /// How many sends may have reached the responder.
    count: u8,
    /// Whether running the request twice does no harm.
    pub(super) may_repeat: bool,
}

impl Sends {
    pub(super) fn of(head: &Parts, settings: &Settings) -> Self {
        let is_idempotent =
            head.method.is_idempotent() || head.extensions.get::<Idempotent>().is_some();
        Self {
            count: 0,
            may_repeat: is_idempotent || settings.resends_all,
        }
    }

    /// Counts a send, and returns the head for it. That is a copy of `head`, except that the last
    /// send takes `head` itself.
    pub(super) fn begin(&mut self, head: &mut Parts) -> Parts {
        self.count += 1;
        if self.is_last() {
            let (blank_head, ()) = Request::new(()).into_parts();
            std::mem::replace(head, blank_head)
        } else {
            head.clone()
        }
    }

    /// Whether no send may follow the one that has begun.
    pub(super) fn is_last(&self) -> bool {
        !self.may_repeat || self.count == MAX_SENDS
    }

    /// Takes the latest send back if `error` shows that no byte of it left.
    pub(super) fn note_failure(&mut self, error: &Error) {
        if error.kind() == ErrorKind::InvalidRequest || failed_to_connect(error) {
            self.take_back();
        }
    }

    /// Stops counting the latest send, which never left.
    pub(super) fn take_back(&mut self) {
        self.count -= 1;
    }

    /// Whether the responder cannot have seen the request.
    pub(super) fn is_unsent(&self) -> bool {
        self.count == 0
    }

    /// The error for a `challenge` after which the request is not sent again.
    pub(super) fn give_up(&self, challenge: Error) -> Error {
        challenge.noting(match self.count {
            MAX_SENDS => "it was sent three times, and may or may not have run",
            _ => "it may or may not have run, so it was not sent again",
        })
    }
}

/// Whether the transport is hyper's client, and could not connect.
fn failed_to_connect(error: &Error) -> bool {
    if error.kind() != ErrorKind::Transport {
        return false;
    }
    // Only the direct cause counts. A deeper one may come from the source of the request's body,
    // which can be another connection.
    let direct_cause = sources(error).nth(1);
    direct_cause
        .and_then(|cause| cause.downcast_ref())
        .is_some_and(hyper_util::client::legacy::Error::is_connect)
}
