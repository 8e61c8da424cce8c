//! The server's side of the upgrade (RFC 2817).

mod body;
mod connection;
mod future;
mod identities;
mod idle;
mod layer;
mod listener;
mod secured;
mod service;
mod upgrade;

pub use body::UpgradeBody;
pub use future::UpgradeFuture;
pub use layer::TlsUpgradeLayer;
pub use secured::Secured;
pub use service::TlsUpgrade;
