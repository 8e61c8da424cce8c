//! The layer.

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
