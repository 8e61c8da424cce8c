//! The service.

mod body;
mod choice;
mod reply;
mod route;
mod service;

pub use body::Body;
pub use service::{CertStoreService, StoreFuture};
