//! Which dialects a responder speaks.

use crate::httpsec::server::settings::Responder;
use crate::httpsec::{Dialect, Error, ErrorKind};

impl Responder {
    pub(super) fn check_dialect(&self, dialect: Dialect) -> Result<(), Error> {
        if dialect == Dialect::Secarta && !self.standard.allows_secarta {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "the request is in the Secarta dialect, which is not enabled",
            ));
        }
        Ok(())
    }
}
