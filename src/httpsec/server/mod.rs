//! The responder: the server layer, and all that it does with a request.
//!
//! `layer` builds a `Responder` (in `settings`), which all of the layer's services share. A request
//! then passes through these modules in turn:
//!
//! 1. `service` takes it from tower or hyper, and wraps the inner service as an `Application`.
//! 2. `dispatch` picks the protocol.
//! 3. `sealed` or `standard` answers a handshake itself. It verifies any other request, calls the
//!    application, and protects the response.
//! 4. `allow_list` stands just before the application, and turns away peers that are not allowed.
//!
//! `rejection` makes the response when a step refuses. `extensions` and `extract` have what the
//! application learns of a request.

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
