//! Finding a server by its key-id, and calling it.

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
