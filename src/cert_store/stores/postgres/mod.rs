//! The store in PostgreSQL.
//!
//! This file has the lookups, and `write` has the changes. `connect` makes the pool of connections
//! as libpq would configure them, from the `settings`, the `tls` options among them and the
//! `passfile`.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use deadpool_postgres::Pool;
use tokio_postgres::types::{ToSql, Type};

use super::loaded::LoadedCrls;
use super::{CertStore, READ_ONLY, rows};
use crate::BoxError;
use crate::cert_store::index::{CrlKind, number_bytes};
use crate::cert_store::{CrlQuery, Error, ErrorKind, Query, SearchKey};
use crate::pki::{Bundle, Crl, Item};
use crate::support::task::blocking;

mod connect;
mod passfile;
mod settings;
mod tls;
mod write;

/// A store in PostgreSQL, for many replicas. Clones share a pool of 16 connections.
///
/// It takes a URL such as `postgres://user:password@host/db?sslrootcert=ca.crt`. TLS is used, and
/// the server's certificate and name are verified. The exceptions are a URL that says
/// `sslmode=disable`, a Unix socket, and a server on this machine when no setting asks for TLS.
///
/// It also takes libpq's `key=value` form, and fills in what is missing as `psql` does: from a
/// service file, the `PG*` variables and `~/.pgpass`. A setting that it cannot honour is an error.
/// It works behind PgBouncer in transaction mode.
#[derive(Clone)]
pub struct PostgresCertStore {
    pool: Pool,
    access: Access,
    loaded: Arc<LoadedCrls>,
}

/// The parameters of a statement, each with its type.
///
/// Given the types, a statement can be run without being prepared. A pooler such as PgBouncer may
/// send each transaction to another server process, which would not know a prepared statement.
type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];

/// What a store may do to its database.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    ReadOnly,
    ReadWrite,
}

impl PostgresCertStore {
    /// Connects to read and write, and makes the tables if they are not there.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::new(url, Access::ReadWrite).await
    }

    /// Connects to an existing store, as a server should. The role needs only `SELECT`.
    pub async fn connect_read_only(url: &str) -> Result<Self, Error> {
        Self::new(url, Access::ReadOnly).await
    }

    async fn new(url: &str, access: Access) -> Result<Self, Error> {
        // The error does not quote the URL, which may have a password.
        let failed = |cause| {
            Error::new(ErrorKind::Database, "cannot use the PostgreSQL database")
                .caused_by(tls::explain(cause))
        };
        let url = url.to_owned();
        let pool = blocking(move || connect::pool(&url))
            .await
            .map_err(failed)?;
        let version = write::schema_version(&pool, access).await.map_err(failed)?;
        rows::check_version("the database", version)?;
        Ok(Self {
            pool,
            access,
            loaded: Arc::default(),
        })
    }

    /// Runs a statement, and returns the first column of each row.
    async fn select(
        &self,
        sql: &str,
        parameters: &Parameters<'_>,
    ) -> Result<Vec<Vec<u8>>, BoxError> {
        let rows = self.pool.get().await?.query_typed(sql, parameters).await?;
        Ok(rows
            .iter()
            .map(|row| row.try_get(0))
            .collect::<Result<_, _>>()?)
    }

    async fn newest_crls(
        &self,
        query: &CrlQuery,
        kind: CrlKind,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        let key = rows::index_key(&Query::from(*query));
        let is_delta = kind == CrlKind::Delta;
        let limit = rows::limit(limit);
        let parameters: &Parameters<'_> = &[
            (&key, Type::INT8),
            (&is_delta, Type::BOOL),
            (&limit, Type::INT8),
        ];
        self.select_crls(rows::NEWEST_CRLS, parameters).await
    }

    /// The CRLs whose hashes `sql` selects. The DER is read only for those that are not in use
    /// already.
    async fn select_crls(
        &self,
        sql: &str,
        parameters: &Parameters<'_>,
    ) -> Result<Vec<Crl>, BoxError> {
        let hashes = self.select(sql, parameters).await?;

        let load = async |hash: Vec<u8>| {
            let mut found = self
                .select(rows::CRL_BY_SHA256, &[(&hash, Type::BYTEA)])
                .await?;
            Ok(found.pop().ok_or(rows::CRL_REMOVED)?)
        };
        self.loaded.get(hashes, load).await
    }

    /// The pool, if this store may write.
    fn writable(&self) -> Result<&Pool, BoxError> {
        match self.access {
            Access::ReadOnly => Err(READ_ONLY.into()),
            Access::ReadWrite => Ok(&self.pool),
        }
    }
}

impl CertStore for PostgresCertStore {
    async fn certificates(&self, query: &Query, limit: usize) -> Result<Vec<Bytes>, BoxError> {
        const SELECT: &str = "
            SELECT (SELECT der FROM httpsec_certificates WHERE id = certificate)
            FROM httpsec_certificate_keys WHERE key = $1 ORDER BY certificate LIMIT $2";
        let key = rows::index_key(query);
        let limit = rows::limit(limit);
        let parameters: &Parameters<'_> = &[(&key, Type::INT8), (&limit, Type::INT8)];
        let found = self.select(SELECT, parameters).await?;
        Ok(found.into_iter().map(Bytes::from).collect())
    }

    async fn crls(&self, query: &CrlQuery, limit: usize) -> Result<Vec<Crl>, BoxError> {
        self.newest_crls(query, CrlKind::Complete, limit).await
    }

    async fn delta_crls(&self, query: &CrlQuery, limit: usize) -> Result<Vec<Crl>, BoxError> {
        self.newest_crls(query, CrlKind::Delta, limit).await
    }

    async fn numbered_crls(
        &self,
        query: &CrlQuery,
        number: u128,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        let key = rows::index_key(&Query::from(*query));
        let number = number_bytes(number);
        let limit = rows::limit(limit);
        let parameters: &Parameters<'_> = &[
            (&key, Type::INT8),
            (&number, Type::BYTEA),
            (&limit, Type::INT8),
        ];
        self.select_crls(rows::NUMBERED_CRLS, parameters).await
    }

    async fn list(
        &self,
        visit: impl FnMut(Item) -> Result<(), BoxError> + Send,
    ) -> Result<(), BoxError> {
        let select = async |sql, after: i64| {
            let found = self
                .pool
                .get()
                .await?
                .query_typed(sql, &[(&after, Type::INT8)])
                .await?;
            let mut page = Vec::new();
            for row in found {
                page.push(rows::Row {
                    id: row.try_get(0)?,
                    bytes: row.try_get(1)?,
                });
            }
            Ok(page)
        };
        rows::list(select, visit).await
    }

    async fn insert(&self, bundle: Bundle) -> Result<usize, BoxError> {
        write::insert(self.writable()?, bundle).await
    }

    async fn remove(&self, hash: SearchKey) -> Result<bool, BoxError> {
        write::remove(self.writable()?, hash).await
    }
}

impl fmt::Debug for PostgresCertStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresCertStore")
            .field("is_read_only", &(self.access == Access::ReadOnly))
            .finish_non_exhaustive()
    }
}
