//! The service that answers queries over HTTP.
//!
//! `route` reads a request into a search, with `choice` for the parameters that pick among CRLs.
//! `service` runs the search against the store, and `reply` builds the response, with its `body`.

mod body;
mod choice;
mod reply;
mod route;
mod service;

pub use body::Body;
pub use service::{CertStoreService, StoreFuture};
