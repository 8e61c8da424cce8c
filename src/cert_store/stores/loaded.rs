//! Shares a CRL among the responses that are sending it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use tokio::sync::Mutex;

use crate::BoxError;
use crate::pki::Crl;

/// The CRLs from a database that are still in use, by their SHA-256.
///
/// Without this table, each slow reader would hold its own copy of a CRL that may be 50 MB. It is
/// not a cache: the references are weak, so a CRL is freed when its last user drops it.
#[derive(Default)]
pub(super) struct LoadedCrls(Mutex<HashMap<Vec<u8>, Weak<Vec<u8>>>>);

/// Lets `Bytes` own a strong reference to a CRL's DER.
struct Shared(Arc<Vec<u8>>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl LoadedCrls {
    /// The CRLs with these SHA-256 hashes. `load` reads the DER of one that is not in use.
    ///
    /// It is an error if any of them has been removed from the database meanwhile.
    pub(super) async fn get<F>(
        &self,
        hashes: Vec<Vec<u8>>,
        load: impl Fn(Vec<u8>) -> F,
    ) -> Result<Vec<Crl>, BoxError>
    where
        F: Future<Output = Result<Vec<u8>, BoxError>>,
    {
        let mut crls = Vec::new();
        for hash in hashes {
            // The lock is held during the load, so that other callers wait for this copy and do not
            // load their own.
            let mut loaded = self.0.lock().await;
            let der = match loaded.get(&hash).and_then(Weak::upgrade) {
                Some(der) => der,
                None => {
                    let der = Arc::new(load(hash.clone()).await?);
                    loaded.retain(|_, der| der.strong_count() > 0);
                    loaded.insert(hash, Arc::downgrade(&der));
                    der
                }
            };
            crls.push(Crl::from_der(Bytes::from_owner(Shared(der)))?);
        }
        Ok(crls)
    }
}
