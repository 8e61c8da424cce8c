//! The statements that change the database.

use deadpool_postgres::{Client, Pool, Transaction};
use tokio_postgres::types::Type;

use super::{Access, Parameters};
use crate::BoxError;
use crate::cert_store::stores::rows::{CrlRow, VERSION, index_key, index_keys_of};
use crate::cert_store::{Query, SearchKey};
use crate::pki::{Bundle, Certificate};
use crate::primitives::hash::sha256;
use crate::support::task::blocking;

/// The version of the database's schema. If there are no tables, a store that may write makes them,
/// and one that may not gets 0.
pub(super) async fn schema_version(pool: &Pool, access: Access) -> Result<i32, BoxError> {
    let mut client = pool.get().await?;
    let transaction = match access {
        Access::ReadOnly => client.transaction().await?,
        Access::ReadWrite => exclusive(&mut client).await?,
    };

    let row = transaction
        .query_typed_one("SELECT to_regclass('httpsec_schema') IS NULL", &[])
        .await?;
    let has_no_tables: bool = row.try_get(0)?;
    if has_no_tables {
        match access {
            Access::ReadOnly => return Ok(0),
            Access::ReadWrite => create_tables(&transaction).await?,
        }
    }

    let row = transaction
        .query_typed_one("SELECT version FROM httpsec_schema", &[])
        .await?;
    let version = row.try_get(0)?;
    transaction.commit().await?;
    Ok(version)
}

async fn create_tables(transaction: &Transaction<'_>) -> Result<(), BoxError> {
    const SET_VERSION: &str = "INSERT INTO httpsec_schema VALUES ($1)";

    transaction
        .batch_execute(include_str!("schema.sql"))
        .await?;
    transaction
        .execute_typed(SET_VERSION, &[(&VERSION, Type::INT4)])
        .await?;
    Ok(())
}

/// Adds the bundle's certificates and CRLs in one transaction, and returns how many were new.
pub(super) async fn insert(pool: &Pool, bundle: Bundle) -> Result<usize, BoxError> {
    let (columns, bundle) = blocking(move || {
        let columns = Columns::of(&bundle);
        (columns, bundle)
    })
    .await;

    let mut client = pool.get().await?;
    let transaction = exclusive(&mut client).await?;
    let mut added = insert_certificates(&transaction, &bundle, &columns).await?;
    for crl in bundle.crls() {
        added += insert_crl(&transaction, CrlRow::new(crl)).await?;
    }
    transaction.commit().await?;
    Ok(added.try_into()?)
}

/// Inserts all of the bundle's certificates with one statement, which indexes only the new ones.
/// Returns how many were new.
async fn insert_certificates(
    transaction: &Transaction<'_>,
    bundle: &Bundle,
    columns: &Columns,
) -> Result<u64, BoxError> {
    const INSERT: &str = "
        WITH added AS (
            INSERT INTO httpsec_certificates (sha256, der) SELECT * FROM unnest($1::bytea[], $2::bytea[])
            ON CONFLICT DO NOTHING RETURNING id, sha256
        ), indexed AS (
            INSERT INTO httpsec_certificate_keys
            SELECT DISTINCT key, id FROM unnest($3::bigint[], $4::bytea[]) AS keys (key, sha256) JOIN added USING (sha256)
        )
        SELECT id FROM added";

    let ders: Vec<_> = bundle.certificates().map(Certificate::as_der).collect();
    let parameters: &Parameters<'_> = &[
        (&columns.hashes, Type::BYTEA_ARRAY),
        (&ders, Type::BYTEA_ARRAY),
        (&columns.keys, Type::INT8_ARRAY),
        (&columns.key_owners, Type::BYTEA_ARRAY),
    ];
    Ok(transaction.execute_typed(INSERT, parameters).await?)
}

/// Returns 1 if the CRL was new, and 0 if it was there already.
async fn insert_crl(transaction: &Transaction<'_>, row: CrlRow<'_>) -> Result<u64, BoxError> {
    const INSERT: &str = "
        INSERT INTO httpsec_crls VALUES (DEFAULT, $1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING";

    let parameters: &Parameters<'_> = &[
        (&row.sha256.as_slice(), Type::BYTEA),
        (&row.sha1.as_bytes().as_slice(), Type::BYTEA),
        (&row.by_issuer_name, Type::INT8),
        (&row.by_key_id, Type::INT8),
        (&row.scope.as_slice(), Type::BYTEA),
        (&row.is_delta, Type::BOOL),
        (&row.this_update, Type::INT8),
        (&row.number, Type::BYTEA),
        (&row.der, Type::BYTEA),
    ];
    Ok(transaction.execute_typed(INSERT, parameters).await?)
}

/// Removes the certificate or CRL whose DER has this hash, and returns whether it was there.
pub(super) async fn remove(pool: &Pool, hash: SearchKey) -> Result<bool, BoxError> {
    const DELETE_CRL: &str = "DELETE FROM httpsec_crls WHERE sha1 = $1";

    let mut client = pool.get().await?;
    let transaction = exclusive(&mut client).await?;
    let sha1 = hash.as_bytes().as_slice();
    let mut removed = transaction
        .execute_typed(DELETE_CRL, &[(&sha1, Type::BYTEA)])
        .await?;
    removed += remove_certificate(&transaction, hash).await?;
    transaction.commit().await?;
    Ok(removed > 0)
}

/// Removes the certificate with this hash and its rows in the index. Returns how many certificates
/// were removed.
async fn remove_certificate(
    transaction: &Transaction<'_>,
    hash: SearchKey,
) -> Result<u64, BoxError> {
    const SELECT: &str = "SELECT id, der FROM httpsec_certificate_keys JOIN httpsec_certificates ON id = certificate WHERE key = $1";
    const UNINDEX: &str =
        "DELETE FROM httpsec_certificate_keys WHERE key = ANY($1) AND certificate = $2";
    const DELETE: &str = "DELETE FROM httpsec_certificates WHERE id = $1";

    let key = index_key(&Query::CertHash(hash));
    let rows = transaction
        .query_typed(SELECT, &[(&key, Type::INT8)])
        .await?;

    let mut removed = 0;
    for row in rows {
        let id: i64 = row.try_get(0)?;
        let der: &[u8] = row.try_get(1)?;
        // An index key has only 64 bits, so another certificate could share it.
        if SearchKey::of(der) != hash {
            continue;
        }

        let keys = index_keys_of(&Certificate::from_der(der)?);
        transaction
            .execute_typed(UNINDEX, &[(&keys, Type::INT8_ARRAY), (&id, Type::INT8)])
            .await?;
        removed += transaction
            .execute_typed(DELETE, &[(&id, Type::INT8)])
            .await?;
    }
    Ok(removed)
}

/// Starts a transaction that waits for every other writer, and holds them off until it ends. Two
/// imports of the same items in different orders would otherwise deadlock. Readers do not wait.
async fn exclusive(client: &mut Client) -> Result<Transaction<'_>, BoxError> {
    let transaction = client.transaction().await?;
    // The bytes of the lock's number spell "hsec".
    transaction
        .batch_execute("SELECT pg_advisory_xact_lock(1752393059)")
        .await?;
    Ok(transaction)
}

/// The arrays that [`insert_certificates`] sends. Making them parses and hashes every certificate,
/// so it is done off the async threads.
#[derive(Default)]
struct Columns {
    /// The SHA-256 of each certificate, in the bundle's order.
    hashes: Vec<Vec<u8>>,
    /// The index keys of all the certificates.
    keys: Vec<i64>,
    /// For each entry of `keys`, the SHA-256 of its certificate.
    key_owners: Vec<Vec<u8>>,
}

impl Columns {
    fn of(bundle: &Bundle) -> Self {
        let mut columns = Self::default();
        for certificate in bundle.certificates() {
            let hash = sha256(certificate.as_der()).to_vec();
            for key in index_keys_of(certificate) {
                columns.keys.push(key);
                columns.key_owners.push(hash.clone());
            }
            columns.hashes.push(hash);
        }
        columns
    }
}
