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

#[derive(Default)]
struct Tables {
    certificates: HashMap<Query, Vec<Bytes>>,
    crls: HashMap<CrlQuery, Vec<Crl>>,
    crls_by_hash: HashMap<SearchKey, Vec<Crl>>,
}

impl MemoryCertStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }

    /// Loads a file, or a folder with its subfolders. Anything unreadable fails the whole;
    /// [`Import`](super::super::Import) goes on. It blocks on the file system.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, pki::Error> {
        let store = Self::new();
        store.add(&Walk::new([path.as_ref().to_owned()]).collect::<Result<_, _>>()?);
        Ok(store)
    }

    fn newest_crls(&self, query: &CrlQuery, kind: CrlKind, limit: usize) -> Vec<Crl> {
        let all = lock(&self.0).crls.get(query).cloned().unwrap_or_default();
        index::newest(all, kind).into_iter().take(limit).collect()
    }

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
        let (mut tables, mut added) = (lock(&self.0), 0);
        for (certificate, queries) in certificates {
            let der = Bytes::copy_from_slice(certificate.as_der());
            if !tables
                .certificates
                .get(&queries[0])
                .is_some_and(|same_hash| same_hash.contains(&der))
            {
                link(&mut tables.certificates, queries, &der);
                added += 1;
            }
        }
        for (crl, hash) in crls {
            if !tables
                .crls_by_hash
                .get(&hash)
                .is_some_and(|same_hash| same_hash.contains(crl))
            {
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
        Ok(lock(&self.0)
            .certificates
            .get(query)
            .into_iter()
            .flatten()
            .take(limit)
            .cloned()
            .collect())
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
        let all = tables.crls.get(query).into_iter().flatten();
        Ok(all
            .filter(|crl| index::has_number(crl, number))
            .take(limit)
            .cloned()
            .collect())
    }

    async fn list(
        &self,
        mut visit: impl FnMut(Item) -> Result<(), BoxError> + Send,
    ) -> Result<(), BoxError> {
        // Copied, so that `visit` may use the store.
        let (certificates, crls): (Vec<_>, Vec<_>) = {
            let tables = lock(&self.0);
            let by_hash = tables
                .certificates
                .iter()
                .filter(|(query, _)| matches!(query, Query::CertHash(_)));
            (
                by_hash.flat_map(|(_, all)| all.clone()).collect(),
                tables.crls_by_hash.values().flatten().cloned().collect(),
            )
        };
        certificates
            .iter()
            .try_for_each(|der| visit(Item::Certificate(Certificate::from_der(der)?)))?;
        crls.into_iter().map(Item::Crl).try_for_each(visit)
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
            unlink(
                &mut tables.certificates,
                Query::all_for(&Certificate::from_der(der)?),
                der,
            );
        }
        crls.iter()
            .for_each(|crl| unlink(&mut tables.crls, CrlQuery::all_for(crl), crl));
        Ok(!certificates.is_empty() || !crls.is_empty())
    }
}

fn link<K: Eq + Hash, V: Clone>(table: &mut HashMap<K, Vec<V>>, keys: Vec<K>, value: &V) {
    keys.into_iter()
        .for_each(|key| table.entry(key).or_default().push(value.clone()));
}

fn unlink<K: Eq + Hash, V: PartialEq>(table: &mut HashMap<K, Vec<V>>, keys: Vec<K>, value: &V) {
    for key in keys {
        let others: Vec<_> = table
            .remove(&key)
            .into_iter()
            .flatten()
            .filter(|other| other != value)
            .collect();
        table.extend((!others.is_empty()).then_some((key, others)));
    }
}

impl fmt::Debug for MemoryCertStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryCertStore").finish_non_exhaustive()
    }
}
