//! The small HTTP and task helpers that several protocols use.

pub(crate) mod any_body;
pub(crate) mod headers;
pub(crate) mod login;
#[cfg(feature = "httpsec")]
pub(crate) mod read_mostly;
pub(crate) mod redirect;
#[cfg(any(feature = "httpsec", feature = "crypto-url"))]
pub(crate) mod spool;
#[cfg(any(feature = "httpsec", feature = "crypto-url"))]
pub(crate) mod stall;
pub(crate) mod task;
#[cfg(any(feature = "httpsy", feature = "crypto-url"))]
pub(crate) mod tls_stream;
