//! The responder.

mod allow_list;
mod application;
mod dispatch;
mod extensions;
#[cfg(feature = "axum")]
mod extract;
mod layer;
mod rejection;
mod sealed;
mod service;
mod settings;
mod standard;

pub use extensions::{Outcome, SignedUrl};
#[cfg(feature = "axum")]
pub use extract::MissingPeer;
pub use layer::HttpsecServerLayer;
pub use rejection::Rejection;
pub use service::{HttpsecServer, ServerFuture};
