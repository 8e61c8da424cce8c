//! Finding a server by its key-id, and calling it.
//!
//! `service` is the HTTP client, and keeps its connections in a `pool`. A new connection comes from
//! the `connector`, whose `search` makes an `attempt` at each locator. An attempt sends the upgrade
//! request, reads the `reply`, and runs a TLS handshake in which the `verifier` checks the key-id.
//! What comes of that is a `stream`.

mod attempt;
mod connector;
mod pool;
pub(crate) mod reply;
mod search;
mod service;
mod stream;
mod verifier;

pub use connector::{ConnectFuture, HttpsyConnector};
pub use service::{ClientFuture, HttpsyClient};
pub use stream::HttpsyStream;
