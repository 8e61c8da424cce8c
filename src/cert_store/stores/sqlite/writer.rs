//! The one connection that writes.

use std::path::Path;

use rusqlite::{Connection, TransactionBehavior, params};

use super::file;
use crate::BoxError;
use crate::cert_store::stores::rows::{CrlRow, index_key};
use crate::cert_store::{Error, Query, SearchKey};
use crate::pki::{Bundle, Certificate};

const BY_KEY: &str = "SELECT id, der FROM httpsec_certificate_keys JOIN httpsec_certificates ON id = certificate WHERE key = ?";

pub(super) struct Writer(Connection);

impl Writer {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        file::open_to_write(path).map(Self)
    }

    pub(super) fn insert(&mut self, bundle: &Bundle) -> Result<usize, BoxError> {
        let transaction = self
            .0
            .transaction_with_behavior(TransactionBehavior::Immediate)?;
        let added = insert_certificates(&transaction, bundle)? + insert_crls(&transaction, bundle)?;
        transaction.commit()?;
        Ok(added)
    }

    pub(super) fn remove(&mut self, hash: SearchKey) -> Result<bool, BoxError> {
        let transaction = self
            .0
            .transaction_with_behavior(TransactionBehavior::Immediate)?;
        let mut removed =
            transaction.execute("DELETE FROM httpsec_crls WHERE sha1 = ?", [hash.as_bytes()])?;
        for (id, der) in certificates_at(&transaction, index_key(&Query::CertHash(hash)))? {
            if SearchKey::of(&der) != hash {
                continue;
            }
            for query in Query::all_for(&Certificate::from_der(&der)?) {
                transaction.execute(
                    "DELETE FROM httpsec_certificate_keys WHERE key = ? AND certificate = ?",
                    [index_key(&query), id],
                )?;
            }
            removed +=
                transaction.execute("DELETE FROM httpsec_certificates WHERE id = ?", [id])?;
        }
        transaction.commit()?;
        Ok(removed > 0)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // All is committed, and sound in either mode.
        let _ = file::settle(&self.0);
    }
}

fn insert_certificates(connection: &Connection, bundle: &Bundle) -> rusqlite::Result<usize> {
    let mut insert =
        connection.prepare_cached("INSERT INTO httpsec_certificates (der) VALUES (?)")?;
    let (mut seen, mut keys, mut added) = (std::collections::HashSet::new(), Vec::new(), 0);
    for certificate in bundle
        .certificates()
        .filter(|found| seen.insert(found.as_der()))
    {
        let own: Vec<_> = Query::all_for(certificate).iter().map(index_key).collect();
        if !certificates_at(connection, own[0])?
            .iter()
            .any(|(_, der)| der == certificate.as_der())
        {
            let id = insert.insert([certificate.as_der()])?;
            keys.extend(own.into_iter().map(|key| [key, id]));
            added += 1;
        }
    }
    // In order, so that each page of the index is visited once.
    keys.sort_unstable();
    let mut insert = connection
        .prepare_cached("INSERT OR IGNORE INTO httpsec_certificate_keys VALUES (?, ?)")?;
    keys.into_iter()
        .try_for_each(|row| insert.execute(row).map(drop))?;
    Ok(added)
}

fn insert_crls(connection: &Connection, bundle: &Bundle) -> rusqlite::Result<usize> {
    let mut insert = connection.prepare(
        "INSERT INTO httpsec_crls VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
    )?;
    let insert = |row: CrlRow<'_>| {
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
        } = row;
        insert.execute(params![
            sha256,
            sha1.as_bytes(),
            by_issuer_name,
            by_key_id,
            scope,
            is_delta,
            this_update,
            number,
            der
        ])
    };
    bundle.crls().map(CrlRow::new).map(insert).sum()
}

fn certificates_at(connection: &Connection, key: i64) -> rusqlite::Result<Vec<(i64, Vec<u8>)>> {
    connection
        .prepare_cached(BY_KEY)?
        .query_map([key], |row| Ok((row.get(0)?, row.get(1)?)))?
        .collect()
}
