//! A store that keeps everything in hash maps.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::path::Path;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::CertStore;
use crate::BoxError;
use crate::cert_store::import::Walk;
use crate::cert_store::index::CrlKind;
use crate::cert_store::{CrlQuery, Query, SearchKey, index};
use crate::pki::{self, Bundle, Certificate, Crl, Item};
use crate::support::task::lock;

/// A store in memory. Clones share it, so it can be changed while it is served.
#[derive(Clone, Default)]
pub struct MemoryCertStore(Arc<Mutex<Tables>>);

/// The store's indexes. An item is listed under every query that finds it, and all of its entries
/// share one buffer. No list is empty.
#[derive(Default)]
struct Tables {
    /// The DER of the certificates. Each is under exactly one `CertHash` query.
    certificates: HashMap<Query, Vec<Bytes>>,
    /// The CRLs of every age and kind.
    crls: HashMap<CrlQuery, Vec<Crl>>,
    /// The same CRLs by the hash of their DER, which no `CrlQuery` can ask for.
    crls_by_hash: HashMap<SearchKey, Vec<Crl>>,
}

impl MemoryCertStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }

    /// Loads a file, or a folder with its subfolders. It blocks on the file system.
    ///
    /// It fails if anything is unreadable. To skip such files, use
    /// [`Import`](super::super::Import).
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, pki::Error> {
        let bundle = Walk::new([path.as_ref().to_owned()]).collect::<Result<_, _>>()?;
        let store = Self::new();
        store.add(&bundle);
        Ok(store)
    }

    fn newest_crls(&self, query: &CrlQuery, kind: CrlKind, limit: usize) -> Vec<Crl> {
        let all = listed(&lock(&self.0).crls, query).to_vec();
        index::newest(all, kind).into_iter().take(limit).collect()
    }

    /// Adds the bundle's certificates and CRLs, and returns how many were new.
    fn add(&self, bundle: &Bundle) -> usize {
        // The parsing and hashing are done before the lock is taken.
        let certificates: Vec<_> = bundle
            .certificates()
            .map(|found| (found, Query::all_for(found)))
            .collect();
        let crls: Vec<_> = bundle
            .crls()
            .map(|crl| (crl, SearchKey::of(crl.as_der())))
            .collect();
        let mut tables = lock(&self.0);
        let mut added = 0;
        for (certificate, queries) in certificates {
            let der = Bytes::copy_from_slice(certificate.as_der());
            let by_hash = &queries[0];
            if !listed(&tables.certificates, by_hash).contains(&der) {
                link(&mut tables.certificates, queries, &der);
                added += 1;
            }
        }
        for (crl, hash) in crls {
            if !listed(&tables.crls_by_hash, &hash).contains(crl) {
                link(&mut tables.crls_by_hash, vec![hash], crl);
                link(&mut tables.crls, CrlQuery::all_for(crl), crl);
                added += 1;
            }
        }
        added
    }
}

impl CertStore for MemoryCertStore {
    async fn certificates(&self, query: &Query, limit: usize) -> Result<Vec<Bytes>, BoxError> {
        let tables = lock(&self.0);
        let all = listed(&tables.certificates, query);
        Ok(all.iter().take(limit).cloned().collect())
    }

    async fn crls(&self, query: &CrlQuery, limit: usize) -> Result<Vec<Crl>, BoxError> {
        Ok(self.newest_crls(query, CrlKind::Complete, limit))
    }

    async fn delta_crls(&self, query: &CrlQuery, limit: usize) -> Result<Vec<Crl>, BoxError> {
        Ok(self.newest_crls(query, CrlKind::Delta, limit))
    }

    async fn numbered_crls(
        &self,
        query: &CrlQuery,
        number: u128,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        let tables = lock(&self.0);
        let all = listed(&tables.crls, query);
        let numbered = all.iter().filter(|crl| index::has_number(crl, number));
        Ok(numbered.take(limit).cloned().collect())
    }

    async fn list(
        &self,
        mut visit: impl FnMut(Item) -> Result<(), BoxError> + Send,
    ) -> Result<(), BoxError> {
        // The items are copied out and the lock is released, so that `visit` may use the store.
        let mut certificates = Vec::new();
        let mut crls = Vec::new();
        {
            let tables = lock(&self.0);
            for (query, found) in &tables.certificates {
                if matches!(query, Query::CertHash(_)) {
                    certificates.extend_from_slice(found);
                }
            }
            crls.extend(tables.crls_by_hash.values().flatten().cloned());
        }

        for der in certificates {
            visit(Item::Certificate(Certificate::from_der(&der)?))?;
        }
        for crl in crls {
            visit(Item::Crl(crl))?;
        }
        Ok(())
    }

    async fn insert(&self, bundle: Bundle) -> Result<usize, BoxError> {
        Ok(self.add(&bundle))
    }

    async fn remove(&self, hash: SearchKey) -> Result<bool, BoxError> {
        let mut tables = lock(&self.0);
        let certificates = tables
            .certificates
            .remove(&Query::CertHash(hash))
            .unwrap_or_default();
        let crls = tables.crls_by_hash.remove(&hash).unwrap_or_default();
        for der in &certificates {
            let queries = Query::all_for(&Certificate::from_der(der)?);
            unlink(&mut tables.certificates, queries, der);
        }
        for crl in &crls {
            unlink(&mut tables.crls, CrlQuery::all_for(crl), crl);
        }
        Ok(!certificates.is_empty() || !crls.is_empty())
    }
}

/// The values that are listed under `key`.
fn listed<'a, K: Eq + Hash, V>(table: &'a HashMap<K, Vec<V>>, key: &K) -> &'a [V] {
    table.get(key).map_or(&[], Vec::as_slice)
}

/// Lists `value` under each of `keys`.
fn link<K: Eq + Hash, V: Clone>(table: &mut HashMap<K, Vec<V>>, keys: Vec<K>, value: &V) {
    for key in keys {
        table.entry(key).or_default().push(value.clone());
    }
}

/// Takes `value` out of the list under each of `keys`, and removes the lists that become empty.
fn unlink<K: Eq + Hash, V: PartialEq>(table: &mut HashMap<K, Vec<V>>, keys: Vec<K>, value: &V) {
    for key in keys {
        let Some(values) = table.get_mut(&key) else {
            continue;
        };
        values.retain(|other| other != value);
        if values.is_empty() {
            table.remove(&key);
        }
    }
}

impl fmt::Debug for MemoryCertStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryCertStore").finish_non_exhaustive()
    }
}
