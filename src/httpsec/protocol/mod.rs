//! The protocols themselves, with no I/O and no clock.

pub(crate) mod standard;
mod url;

pub use url::PublicUrl;
pub(crate) use url::{Origin, Target};
