//! What the gateway does on SIGHUP.
//!
//! It reads the trust, the key and the certificate again, from the paths that it was started with,
//! and replaces them in the running layers. The listener and the protocol stay as they are.

use anyhow::Result;
use tower_httpsec::pki::Credentials;

use super::httpsec::Httpsec;
use super::{Args, httpsy};
use crate::server::monitor::Monitor;

/// The parts of a running gateway that a reload touches.
pub(super) struct Reloader<'a> {
    pub(super) args: &'a Args,
    /// `None` if HTTPSY stands alone.
    pub(super) httpsec: Option<&'a Httpsec>,
    pub(super) monitor: &'a Monitor,
}

impl Reloader<'_> {
    /// Reloads a gateway that has no HTTPSY.
    pub(super) fn reload(&self) -> Result<()> {
        let result = self.reload_httpsec();
        self.monitor.after_reload(&result);
        result
    }

    /// Reloads a gateway that has HTTPSY, and returns the new credentials for its TLS layer. If
    /// any part of HTTPsec's reload fails, they are not read, and TLS keeps the old ones.
    pub(super) fn reload_with_tls(&self) -> Result<Credentials> {
        let result = self
            .reload_httpsec()
            .and_then(|()| httpsy::load_credentials(self.args, &self.monitor.metrics));
        self.monitor.after_reload(&result);
        result
    }

    fn reload_httpsec(&self) -> Result<()> {
        match self.httpsec {
            Some(httpsec) => httpsec.reload(self.args, &self.monitor.metrics),
            None => Ok(()),
        }
    }
}
