//! HTTPsec among the components that people deploy it with.

mod axum;
mod hyper;
mod nginx;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "reqwest")]
mod reqwest;
mod tower_http;
