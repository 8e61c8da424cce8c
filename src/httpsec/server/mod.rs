//! The responder.

mod continuation;
#[cfg(feature = "axum")]
mod extract;
mod initialization;
mod layer;
mod rejection;
mod reply;
mod responder;
mod service;
pub mod tokens;

#[cfg(feature = "axum")]
pub use extract::MissingPeer;
pub use layer::HttpsecServerLayer;
pub use rejection::Rejection;
pub use service::{HttpsecServer, ServerFuture};
