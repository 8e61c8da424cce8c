//! The client layer, which plays the requester.
//!
//! `layer` builds the `settings`. Its tower `service`, or its `reqwest` middleware, hands each
//! request to the `requester`, which picks the protocol once: [`sealed`] or [`standard`].
//!
//! Both protocols work out the request's `destination`, find their arrangements in `pools`, count
//! their `sends`, and reach the network through a `transport`.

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
