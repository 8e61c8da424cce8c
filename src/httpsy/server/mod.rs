//! The server's side of the upgrade (RFC 2817).
//!
//! The `layer` holds the settings, and its `service` sees each cleartext request. `upgrade` decides
//! how that is answered. For an upgrade request it picks one of the `identities`, and spawns a task
//! in which `connection` runs the TLS handshake and serves the inner service, until `idle` finds
//! the connection unused. `listener` is an accept loop that also takes direct HTTPS.

mod body;
mod connection;
#[cfg(feature = "axum")]
mod extract;
mod future;
mod identities;
mod idle;
mod layer;
mod listener;
mod secured;
mod service;
mod upgrade;

pub use body::UpgradeBody;
#[cfg(feature = "axum")]
pub use extract::MissingTls;
pub use future::UpgradeFuture;
pub use layer::TlsUpgradeLayer;
pub use secured::Secured;
pub use service::TlsUpgrade;
