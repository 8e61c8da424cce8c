//! The one connection that writes.

use std::collections::HashSet;
use std::path::Path;

use rusqlite::{Connection, TransactionBehavior, params};

use super::file;
use crate::BoxError;
use crate::cert_store::stores::rows::{CrlRow, Row, index_key, index_keys_of};
use crate::cert_store::{Error, Query, SearchKey};
use crate::pki::{Bundle, Certificate};

/// The connection that changes a store. Each change is one transaction, which takes the write lock
/// at its start. Dropping the writer folds the log back into the file.
pub(super) struct Writer(Connection);

impl Writer {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        file::open_to_write(path).map(Self)
    }

    /// Adds the bundle's certificates and CRLs, and returns how many were new.
    pub(super) fn insert(&mut self, bundle: &Bundle) -> Result<usize, BoxError> {
        let transaction = self
            .0
            .transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut added = insert_certificates(&transaction, bundle)?;
        added += insert_crls(&transaction, bundle)?;
        transaction.commit()?;
        Ok(added)
    }

    /// Removes the certificate or CRL whose DER has this hash, and returns whether it was there.
    pub(super) fn remove(&mut self, hash: SearchKey) -> Result<bool, BoxError> {
        let transaction = self
            .0
            .transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut removed =
            transaction.execute("DELETE FROM httpsec_crls WHERE sha1 = ?", [hash.as_bytes()])?;
        removed += remove_certificate(&transaction, hash)?;
        transaction.commit()?;
        Ok(removed > 0)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // A failure loses nothing: every change is committed, and the file is sound in WAL mode
        // too.
        let _ = file::settle(&self.0);
    }
}

fn insert_certificates(connection: &Connection, bundle: &Bundle) -> rusqlite::Result<usize> {
    let mut insert =
        connection.prepare_cached("INSERT INTO httpsec_certificates (der) VALUES (?)")?;
    let mut seen = HashSet::new();
    let mut index_rows = Vec::new();
    let mut added = 0;
    for certificate in bundle.certificates() {
        // The index is written at the end, so it cannot show a repeat within this bundle.
        let der = certificate.as_der();
        if !seen.insert(der) {
            continue;
        }
        let keys = index_keys_of(certificate);
        let same_hash = certificates_at(connection, keys[0])?;
        if same_hash.iter().any(|row| row.bytes == der) {
            continue;
        }

        let id = insert.insert([der])?;
        index_rows.extend(keys.into_iter().map(|key| [key, id]));
        added += 1;
    }

    // The rows are inserted in order, so that each page of the index is visited once.
    index_rows.sort_unstable();
    let mut insert = connection
        .prepare_cached("INSERT OR IGNORE INTO httpsec_certificate_keys VALUES (?, ?)")?;
    for row in index_rows {
        insert.execute(row)?;
    }
    Ok(added)
}

fn insert_crls(connection: &Connection, bundle: &Bundle) -> rusqlite::Result<usize> {
    let mut insert = connection.prepare(
        "INSERT INTO httpsec_crls VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
    )?;
    let mut added = 0;
    for crl in bundle.crls() {
        let row = CrlRow::new(crl);
        added += insert.execute(params![
            row.sha256,
            row.sha1.as_bytes(),
            row.by_issuer_name,
            row.by_key_id,
            row.scope,
            row.is_delta,
            row.this_update,
            row.number,
            row.der
        ])?;
    }
    Ok(added)
}

/// Removes the certificate with this hash and its rows in the index. Returns how many certificates
/// were removed.
fn remove_certificate(connection: &Connection, hash: SearchKey) -> Result<usize, BoxError> {
    let mut removed = 0;
    for row in certificates_at(connection, index_key(&Query::CertHash(hash)))? {
        // An index key has only 64 bits, so another certificate could share it.
        if SearchKey::of(&row.bytes) != hash {
            continue;
        }
        for key in index_keys_of(&Certificate::from_der(&row.bytes)?) {
            connection.execute(
                "DELETE FROM httpsec_certificate_keys WHERE key = ? AND certificate = ?",
                [key, row.id],
            )?;
        }
        removed += connection.execute("DELETE FROM httpsec_certificates WHERE id = ?", [row.id])?;
    }
    Ok(removed)
}

/// The id and the DER of each certificate that is indexed under `key`.
fn certificates_at(connection: &Connection, key: i64) -> rusqlite::Result<Vec<Row>> {
    const SELECT: &str = "SELECT id, der FROM httpsec_certificate_keys JOIN httpsec_certificates ON id = certificate WHERE key = ?";

    let mut select = connection.prepare_cached(SELECT)?;
    let rows = select.query_map([key], |row| {
        Ok(Row {
            id: row.get(0)?,
            bytes: row.get(1)?,
        })
    })?;
    rows.collect()
}
