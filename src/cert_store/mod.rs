//! Certificates and CRLs over HTTP (RFC 4387): the service, its databases and its client.
//!
//! ```
//! use tower_httpsec::CertStoreService;
//! use tower_httpsec::cert_store::{CertStoreClient, MemoryCertStore, Query, StoreLocation};
//!
//! # #[tokio::main] async fn main() -> Result<(), tower_httpsec::BoxError> {
//! let store = MemoryCertStore::from_path("tests/vectors/alice.crt")?;
//! let app = axum::Router::new().nest_service("/pki", CertStoreService::new(store));
//!
//! // The router stands in for an HTTP client here.
//! let location = StoreLocation::under("http://ca.example/pki")?;
//! let client = CertStoreClient::new::<String>(app, location);
//! let found = client.certificates(&Query::Name("alice.example.com".into())).await?;
//! assert_eq!(found[0].names(), ["alice.example.com"]);
//! # Ok(()) }
//! ```
//!
//! A store vouches for nothing. The client checks that each result matches its query, and trust
//! comes from validating a path to a root that you hold. Anyone who can reach the service can read
//! everything in its store.

// `query` and `search_key` say how a search is written, and `index` says what it finds. `server`
// answers searches from one of the `stores`, which `import` fills. `client` sends searches to a
// `location`, and `trust` uses the client to look up HTTPsec peers.
//
// Section numbers in this module are those of the Internet-Draft that became RFC 4387.

pub(crate) mod client;
mod error;
mod import;
mod index;
mod location;
mod query;
mod search_key;
#[cfg(feature = "httpsec")]
mod seen;
mod server;
mod stores;
#[cfg(feature = "httpsec")]
mod trust;

pub use client::CertStoreClient;
pub use error::{Error, ErrorKind};
pub use import::{Import, ImportReport};
pub use location::{Collection, StoreLocation};
pub use query::{CrlQuery, Query};
pub use search_key::SearchKey;
pub use server::{Body, CertStoreService, StoreFuture};
#[cfg(feature = "postgres")]
pub use stores::PostgresCertStore;
#[cfg(feature = "sqlite")]
pub use stores::SqliteCertStore;
pub use stores::{CertStore, MemoryCertStore};
#[cfg(feature = "httpsec")]
pub use trust::StoreTrust;

/// The default limit on the results of one query, for both the service and the client. It bounds
/// the work and the memory that a broad query can cost.
const MAX_MATCHES: usize = 1000;
