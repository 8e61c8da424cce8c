//! [`CryptoUrlVerifyLayer`], which checks a response against the crypto URL of its request.
//!
//! `layer` has the settings. `service` and `reqwest` both hand a request to `exchange`, which sends
//! it, follows its redirects with `redirect`, and gathers the checks of each URL. `response` then
//! checks the last head and puts the `body` behind its hashes, and `hold` keeps that body back if
//! all of it must pass first.

mod body;
mod exchange;
mod hold;
mod layer;
mod redirect;
#[cfg(feature = "reqwest")]
mod reqwest;
mod response;
mod service;

pub use body::Body;
pub use layer::CryptoUrlVerifyLayer;
pub use redirect::resolve_location;
pub use service::{CryptoUrlVerify, VerifyFuture};
