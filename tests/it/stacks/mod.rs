//! HTTPsec among the components that people deploy it with.

mod axum;
#[cfg(unix)]
mod balancers;
#[cfg(unix)]
mod caches;
mod hyper;
mod nginx;
#[cfg(unix)]
mod proxies;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "redis")]
mod redis_faults;
#[cfg(feature = "reqwest")]
mod reqwest;
mod tower_http;
