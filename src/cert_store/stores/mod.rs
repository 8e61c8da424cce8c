//! The [`CertStore`] trait, and the stores in memory, in SQLite and in PostgreSQL.
//!
//! The two SQL stores have nearly the same schema. They share the values and statements in `rows`,
//! and the table of CRLs in use in `loaded`.

use std::sync::Arc;

use bytes::Bytes;

use super::{CrlQuery, Query, SearchKey};
use crate::BoxError;
use crate::pki::{Bundle, Crl, Item};

#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod loaded;
mod memory;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod rows;
#[cfg(feature = "sqlite")]
mod sqlite;

pub use memory::MemoryCertStore;
#[cfg(feature = "postgres")]
pub use postgres::PostgresCertStore;
#[cfg(feature = "sqlite")]
pub use sqlite::SqliteCertStore;

/// A database of certificates and CRLs. [`Query::all_for`] and [`CrlQuery::all_for`] say what to
/// index.
///
/// A failure must be an error, and never an empty result, which a client would take to mean that
/// there is no CRL.
///
/// A CRL's scope is its issuer, that issuer's key and its distribution point. A CRL replaces the
/// older ones of its scope and of its own kind, complete or delta. A delta must never replace a
/// complete CRL.
pub trait CertStore: Send + Sync + 'static {
    /// The DER of the certificates that match, up to `limit` of them.
    fn certificates(
        &self,
        query: &Query,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Bytes>, BoxError>> + Send;

    /// The newest complete CRL of each scope that matches, for up to `limit` scopes.
    ///
    /// Older and delta CRLs may be among them: the service leaves those out.
    fn crls(
        &self,
        query: &CrlQuery,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Crl>, BoxError>> + Send;

    /// The newest delta CRL of each scope that matches, for up to `limit` scopes.
    ///
    /// The service leaves out older and complete CRLs. By default this is [`crls`](Self::crls),
    /// which is right for a store that has no deltas or returns them there.
    fn delta_crls(
        &self,
        query: &CrlQuery,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Crl>, BoxError>> + Send {
        self.crls(query, limit)
    }

    /// The complete and delta CRLs that match and have this number, up to `limit` of them.
    ///
    /// The service leaves out those with another number. By default this returns the newest CRLs,
    /// so an older one is not found.
    fn numbered_crls(
        &self,
        query: &CrlQuery,
        _number: u128,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Crl>, BoxError>> + Send {
        async move {
            let mut found = self.crls(query, limit).await?;
            found.extend(self.delta_crls(query, limit).await?);
            Ok(found)
        }
    }

    /// Gives every certificate and then every CRL to `visit`, and stops at its first error. By
    /// default it fails.
    fn list(
        &self,
        _visit: impl FnMut(Item) -> Result<(), BoxError> + Send,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Err("the store cannot be listed".into()) }
    }

    /// Adds the bundle's certificates and CRLs, all or none, and returns how many were new. By
    /// default it fails.
    fn insert(&self, _bundle: Bundle) -> impl Future<Output = Result<usize, BoxError>> + Send {
        async { Err(READ_ONLY.into()) }
    }

    /// Removes the certificate or CRL whose DER has this hash, and returns whether it was there. By
    /// default it fails.
    fn remove(&self, _hash: SearchKey) -> impl Future<Output = Result<bool, BoxError>> + Send {
        async { Err(READ_ONLY.into()) }
    }
}

/// The error for a change to a store that cannot be written.
const READ_ONLY: &str = "the store is read-only";

impl<S: CertStore> CertStore for Arc<S> {
    fn certificates(
        &self,
        query: &Query,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Bytes>, BoxError>> + Send {
        S::certificates(self, query, limit)
    }

    fn crls(
        &self,
        query: &CrlQuery,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Crl>, BoxError>> + Send {
        S::crls(self, query, limit)
    }

    fn delta_crls(
        &self,
        query: &CrlQuery,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Crl>, BoxError>> + Send {
        S::delta_crls(self, query, limit)
    }

    fn numbered_crls(
        &self,
        query: &CrlQuery,
        number: u128,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Crl>, BoxError>> + Send {
        S::numbered_crls(self, query, number, limit)
    }

    fn list(
        &self,
        visit: impl FnMut(Item) -> Result<(), BoxError> + Send,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        S::list(self, visit)
    }

    fn insert(&self, bundle: Bundle) -> impl Future<Output = Result<usize, BoxError>> + Send {
        S::insert(self, bundle)
    }

    fn remove(&self, hash: SearchKey) -> impl Future<Output = Result<bool, BoxError>> + Send {
        S::remove(self, hash)
    }
}
