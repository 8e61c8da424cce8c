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
/// the certificate and its name are verified, unless the URL says `sslmode=disable`, or asks for
/// nothing and names this machine.
///
/// It also takes libpq's `key=value` form, and fills in what is missing as `psql` does: from a
/// service file, the `PG*` variables and `~/.pgpass`. A setting that it cannot honour is an error.
/// It works behind PgBouncer in transaction mode.
#[derive(Clone)]
pub struct PostgresCertStore {
    pool: Pool,
    is_read_only: bool,
    loaded: Arc<LoadedCrls>,
}

/// With their types, a statement needs no preparing. A pooler may send the next one to another
/// server process, which would not know a prepared one.
type Parameters<'a> = [(&'a (dyn ToSql + Sync), Type)];

impl PostgresCertStore {
    /// Connects to read and write, and makes the tables if they are not there.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::new(url, false).await
    }

    /// Connects to an existing store, as a server should. The role needs only `SELECT`.
    pub async fn connect_read_only(url: &str) -> Result<Self, Error> {
        Self::new(url, true).await
    }

    async fn new(url: &str, is_read_only: bool) -> Result<Self, Error> {
        // The URL is left out, since it may have a password.
        let failed = |cause| {
            Error::new(ErrorKind::Database, "cannot use the PostgreSQL database")
                .caused_by(tls::explain(cause))
        };
        let url = url.to_owned();
        let pool = blocking(move || connect::pool(&url))
            .await
            .map_err(failed)?;
        let version = write::version(&pool, !is_read_only).await.map_err(failed)?;
        rows::check_version("the database", version)?;
        Ok(Self {
            pool,
            is_read_only,
            loaded: Arc::default(),
        })
    }

    /// The first column of each row.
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
        let (key, is_delta, limit) = (
            rows::index_key(&(*query).into()),
            kind == CrlKind::Delta,
            rows::limit(limit),
        );
        self.select_crls(
            rows::NEWEST_CRLS,
            &[
                (&key, Type::INT8),
                (&is_delta, Type::BOOL),
                (&limit, Type::INT8),
            ],
        )
        .await
    }

    /// The CRLs whose hashes `sql` selects.
    async fn select_crls(
        &self,
        sql: &str,
        parameters: &Parameters<'_>,
    ) -> Result<Vec<Crl>, BoxError> {
        let load = async |hash: Vec<u8>| {
            let mut found = self
                .select(
                    "SELECT der FROM httpsec_crls WHERE sha256 = $1",
                    &[(&hash, Type::BYTEA)],
                )
                .await?;
            Ok(found
                .pop()
                .ok_or("a CRL was removed while it was being read")?)
        };
        self.loaded
            .get(self.select(sql, parameters).await?, load)
            .await
    }

    fn writable(&self) -> Result<&Pool, BoxError> {
        if self.is_read_only {
            Err(READ_ONLY.into())
        } else {
            Ok(&self.pool)
        }
    }
}

impl CertStore for PostgresCertStore {
    async fn certificates(&self, query: &Query, limit: usize) -> Result<Vec<Bytes>, BoxError> {
        const SELECT: &str = "
            SELECT (SELECT der FROM httpsec_certificates WHERE id = certificate)
            FROM httpsec_certificate_keys WHERE key = $1 ORDER BY certificate LIMIT $2";
        Ok(self
            .select(
                SELECT,
                &[
                    (&rows::index_key(query), Type::INT8),
                    (&rows::limit(limit), Type::INT8),
                ],
            )
            .await?
            .into_iter()
            .map(Bytes::from)
            .collect())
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
        let (key, number, limit) = (
            rows::index_key(&(*query).into()),
            number_bytes(number),
            rows::limit(limit),
        );
        self.select_crls(
            rows::NUMBERED_CRLS,
            &[
                (&key, Type::INT8),
                (&number, Type::BYTEA),
                (&limit, Type::INT8),
            ],
        )
        .await
    }

    async fn list(
        &self,
        visit: impl FnMut(Item) -> Result<(), BoxError> + Send,
    ) -> Result<(), BoxError> {
        let select = async |sql, after: i64| {
            let rows = self
                .pool
                .get()
                .await?
                .query_typed(sql, &[(&after, Type::INT8)])
                .await?;
            rows.iter()
                .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
                .collect()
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
            .field("is_read_only", &self.is_read_only)
            .finish_non_exhaustive()
    }
}
