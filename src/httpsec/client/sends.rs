//! How often a request may be sent. A refusal is not authenticated: whoever drops a response can
//! forge one.

use http::request::Parts;

use super::Idempotent;
use super::settings::Settings;
use crate::error::sources;
use crate::httpsec::{Error, ErrorKind};

const MAX_SENDS: u8 = 3;

pub(super) struct Sends {
    count: u8,
    pub(super) may_repeat: bool,
}

impl Sends {
    pub(super) fn of(head: &Parts, settings: &Settings) -> Self {
        let is_harmless =
            head.method.is_idempotent() || head.extensions.get::<Idempotent>().is_some();
        Self {
            count: 0,
            may_repeat: is_harmless || settings.resends_all,
        }
    }

    /// Counts a send, and says whether it is the last.
    pub(super) fn begin(&mut self) -> bool {
        self.count += 1;
        !self.may_repeat || self.count == MAX_SENDS
    }

    /// Takes back a send that failed before a byte of it could leave.
    pub(super) fn note_failure(&mut self, error: &Error) {
        let is_unconnected = |source: &(dyn std::error::Error + 'static)| {
            source
                .downcast_ref()
                .is_some_and(hyper_util::client::legacy::Error::is_connect)
        };
        // Only the transport's own error: deeper down may be that of the body's source.
        if error.kind() == ErrorKind::InvalidRequest
            || (error.kind() == ErrorKind::Transport
                && sources(error).nth(1).is_some_and(is_unconnected))
        {
            self.take_back();
        }
    }

    pub(super) fn take_back(&mut self) {
        self.count -= 1;
    }

    pub(super) fn is_unsent(&self) -> bool {
        self.count == 0
    }

    /// The error for a challenge to the last send.
    pub(super) fn give_up(&self, challenge: Error) -> Error {
        challenge.noting(match self.count {
            MAX_SENDS => "it was sent three times, and may or may not have run",
            _ => "it may or may not have run, so it was not sent again",
        })
    }
}
