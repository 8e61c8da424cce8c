//! The protocols themselves, with no I/O and no clock.

pub(crate) mod standard;
mod url;

pub use url::PublicUrl;
pub(crate) use url::{Origin, Target};

/// The `Cache-Control` of a message that is good for one exchange.
pub(crate) const NO_STORE: http::HeaderValue = http::HeaderValue::from_static("no-store, no-transform");
