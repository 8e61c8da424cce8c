//! The statements that change the database.

use deadpool_postgres::{Client, Pool, Transaction};
use tokio_postgres::types::Type;

use super::Parameters;
use crate::BoxError;
use crate::cert_store::stores::rows::{CrlRow, VERSION, index_key};
use crate::cert_store::{Query, SearchKey};
use crate::pki::{Bundle, Certificate};
use crate::primitives::hash::sha256;
use crate::support::task::blocking;

/// The schema's version, or 0 if there are no tables and they are not to be made.
pub(super) async fn version(pool: &Pool, create: bool) -> Result<i32, BoxError> {
    let mut client = pool.get().await?;
    let transaction = if create {
        exclusive(&mut client).await?
    } else {
        client.transaction().await?
    };
    if transaction
        .query_typed_one("SELECT to_regclass('httpsec_schema') IS NULL", &[])
        .await?
        .try_get(0)?
    {
        if !create {
            return Ok(0);
        }
        transaction
            .batch_execute(include_str!("schema.sql"))
            .await?;
        transaction
            .execute_typed(
                "INSERT INTO httpsec_schema VALUES ($1)",
                &[(&VERSION, Type::INT4)],
            )
            .await?;
    }
    let version = transaction
        .query_typed_one("SELECT version FROM httpsec_schema", &[])
        .await?
        .try_get(0)?;
    transaction.commit().await?;
    Ok(version)
}

pub(super) async fn insert(pool: &Pool, bundle: Bundle) -> Result<usize, BoxError> {
    const CERTIFICATES: &str = "
        WITH added AS (
            INSERT INTO httpsec_certificates (sha256, der) SELECT * FROM unnest($1::bytea[], $2::bytea[])
            ON CONFLICT DO NOTHING RETURNING id, sha256
        ), indexed AS (
            INSERT INTO httpsec_certificate_keys
            SELECT DISTINCT key, id FROM unnest($3::bigint[], $4::bytea[]) AS keys (key, sha256) JOIN added USING (sha256)
        )
        SELECT id FROM added";
    const CRL: &str = "
        INSERT INTO httpsec_crls VALUES (DEFAULT, $1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING";

    let (
        Columns {
            hashes,
            keys,
            owners,
        },
        bundle,
    ) = blocking(move || (Columns::of(&bundle), bundle)).await;
    let ders: Vec<_> = bundle.certificates().map(Certificate::as_der).collect();
    let mut client = pool.get().await?;
    let transaction = exclusive(&mut client).await?;
    let columns: &Parameters<'_> = &[
        (&hashes, Type::BYTEA_ARRAY),
        (&ders, Type::BYTEA_ARRAY),
        (&keys, Type::INT8_ARRAY),
        (&owners, Type::BYTEA_ARRAY),
    ];
    let mut added = transaction.execute_typed(CERTIFICATES, columns).await?;
    for crl in bundle.crls() {
        let CrlRow {
            sha256,
            sha1,
            by_issuer_name,
            by_key_id,
            scope,
            is_delta,
            this_update,
            number,
            der,
        } = CrlRow::new(crl);
        let (sha256, sha1, scope) = (&sha256[..], &sha1.as_bytes()[..], &scope[..]);
        let row: &Parameters<'_> = &[
            (&sha256, Type::BYTEA),
            (&sha1, Type::BYTEA),
            (&by_issuer_name, Type::INT8),
            (&by_key_id, Type::INT8),
            (&scope, Type::BYTEA),
            (&is_delta, Type::BOOL),
            (&this_update, Type::INT8),
            (&number, Type::BYTEA),
            (&der, Type::BYTEA),
        ];
        added += transaction.execute_typed(CRL, row).await?;
    }
    transaction.commit().await?;
    Ok(added.try_into()?)
}

pub(super) async fn remove(pool: &Pool, hash: SearchKey) -> Result<bool, BoxError> {
    const SELECT: &str = "SELECT id, der FROM httpsec_certificate_keys JOIN httpsec_certificates ON id = certificate WHERE key = $1";
    let mut client = pool.get().await?;
    let transaction = exclusive(&mut client).await?;
    let mut removed = transaction
        .execute_typed(
            "DELETE FROM httpsec_crls WHERE sha1 = $1",
            &[(&&hash.as_bytes()[..], Type::BYTEA)],
        )
        .await?;
    for row in transaction
        .query_typed(SELECT, &[(&index_key(&Query::CertHash(hash)), Type::INT8)])
        .await?
    {
        let (id, der): (i64, &[u8]) = (row.try_get(0)?, row.try_get(1)?);
        if SearchKey::of(der) == hash {
            let keys: Vec<_> = Query::all_for(&Certificate::from_der(der)?)
                .iter()
                .map(index_key)
                .collect();
            let unindex =
                "DELETE FROM httpsec_certificate_keys WHERE key = ANY($1) AND certificate = $2";
            transaction
                .execute_typed(unindex, &[(&keys, Type::INT8_ARRAY), (&id, Type::INT8)])
                .await?;
            removed += transaction
                .execute_typed(
                    "DELETE FROM httpsec_certificates WHERE id = $1",
                    &[(&id, Type::INT8)],
                )
                .await?;
        }
    }
    transaction.commit().await?;
    Ok(removed > 0)
}

/// Writers take turns, since two imports in different orders would deadlock. Readers do not wait.
async fn exclusive(client: &mut Client) -> Result<Transaction<'_>, BoxError> {
    let transaction = client.transaction().await?;
    // The number is "hsec".
    transaction
        .batch_execute("SELECT pg_advisory_xact_lock(1752393059)")
        .await?;
    Ok(transaction)
}

/// Each key has the hash of its certificate beside it.
#[derive(Default)]
struct Columns {
    hashes: Vec<Vec<u8>>,
    keys: Vec<i64>,
    owners: Vec<Vec<u8>>,
}

impl Columns {
    fn of(bundle: &Bundle) -> Self {
        let mut columns = Self::default();
        for certificate in bundle.certificates() {
            let hash = sha256(certificate.as_der()).to_vec();
            columns
                .keys
                .extend(Query::all_for(certificate).iter().map(index_key));
            columns.owners.resize(columns.keys.len(), hash.clone());
            columns.hashes.push(hash);
        }
        columns
    }
}
