//! The requester.

mod destination;
mod escape;
mod hints;
mod layer;
mod pools;
mod requester;
#[cfg(feature = "reqwest")]
mod reqwest;
mod route;
mod sealed;
mod sends;
mod service;
mod settings;
mod standard;
mod transport;

pub use layer::HttpsecClientLayer;
pub use service::{ClientFuture, HttpsecClient};

/// Put this in a request's extensions to say that running it twice does no harm, whatever its
/// method.
///
/// The client layer then resends it after a challenge, as it does a GET or a PUT.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Idempotent;
