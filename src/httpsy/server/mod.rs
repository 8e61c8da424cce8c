//! The server's side of the upgrade (RFC 2817).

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
