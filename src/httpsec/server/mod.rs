//! The responder.

mod application;
mod dispatch;
#[cfg(feature = "axum")]
mod extract;
mod facts;
mod gate;
mod layer;
mod rejection;
mod sealed;
mod service;
mod settings;
mod standard;

#[cfg(feature = "axum")]
pub use extract::MissingPeer;
pub use facts::{Outcome, SignedUrl};
pub use layer::HttpsecServerLayer;
pub use rejection::Rejection;
pub use service::{HttpsecServer, ServerFuture};
