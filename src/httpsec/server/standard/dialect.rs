//! Which dialect a responder accepts, and which it challenges in.

use crate::httpsec::server::settings::StandardSettings;
use crate::httpsec::{Dialect, Error, ErrorKind};

/// Refuses a request whose dialect is not enabled.
pub(super) fn check(settings: &StandardSettings, dialect: Dialect) -> Result<(), Error> {
    if dialect == Dialect::Secarta && !settings.allows_secarta {
        return Err(Error::new(
            ErrorKind::Unsupported,
            "the request is in the Secarta dialect, which is not enabled",
        ));
    }
    Ok(())
}

/// The dialect of a challenge to a request that shows none of its own.
///
/// HTTPsec-Java initializes only after a challenge in its own dialect, Secarta. This crate's
/// requester reads both, so Secarta suits everyone where it is enabled.
pub(super) fn for_strangers(settings: &StandardSettings) -> Dialect {
    if settings.allows_secarta {
        Dialect::Secarta
    } else {
        Dialect::Standard
    }
}

/// The dialect of a challenge to a request that came in the dialect `requested`.
pub(super) fn in_reply_to(settings: &StandardSettings, requested: Dialect) -> Dialect {
    if settings.allows_secarta {
        requested
    } else {
        Dialect::Standard
    }
}
