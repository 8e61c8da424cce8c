//! What the two SQL stores write. These values are part of schema version 1.

use crate::cert_store::{CrlQuery, Error, ErrorKind, Query, SearchKey, index};
use crate::pki::Crl;
use crate::primitives::hash::sha256;

pub(super) const VERSION: i32 = 1;

/// The first 64 bits of the SHA-256 of `attribute=value`, as section 2.2 allows. It keeps the index small, and the
/// database never sees a query's text.
pub(super) fn key(query: &Query) -> i64 {
    let hash = sha256(query.to_string().as_bytes());
    i64::from_be_bytes(hash.as_chunks().0[0])
}

pub(super) fn limit(limit: usize) -> i64 {
    limit.try_into().unwrap_or(i64::MAX)
}

pub(super) struct CrlRow<'a> {
    pub(super) sha256: [u8; 32],
    pub(super) sha1: SearchKey,
    pub(super) issuer_key: i64,
    pub(super) key_id_key: Option<i64>,
    pub(super) scope: [u8; 32],
    pub(super) is_delta: bool,
    pub(super) this_update: i64,
    pub(super) number: &'a [u8],
    pub(super) der: &'a [u8],
}

impl<'a> CrlRow<'a> {
    pub(super) fn new(crl: &'a Crl) -> Self {
        let keys: Vec<_> = CrlQuery::all_for(crl).into_iter().map(|query| key(&query.into())).collect();
        let (summary, der) = (crl.summary(), crl.as_der());
        Self {
            sha256: sha256(der),
            sha1: SearchKey::of(der),
            issuer_key: keys[0],
            key_id_key: keys.get(1).copied(),
            scope: index::scope(crl),
            is_delta: summary.is_delta,
            this_update: summary.this_update,
            number: &summary.number,
            der,
        }
    }
}

/// Selects the SHA-256 of the newest CRL of each scope. It takes a key, whether deltas are wanted, and a limit.
pub(super) const NEWEST_CRLS: &str = "
    SELECT sha256 FROM (
        SELECT sha256, row_number() OVER (PARTITION BY scope ORDER BY this_update DESC, number DESC, id DESC) AS place
        FROM httpsec_crls WHERE (issuer_key = $1 OR key_id_key = $1) AND is_delta = $2
    ) AS ranked WHERE place = 1 LIMIT $3";

pub(super) fn check_version(name: &str, found: i32) -> Result<(), Error> {
    let message = match found {
        VERSION => return Ok(()),
        ..VERSION => format!("{name} holds no certificate store; `httpsec store import` makes one"),
        _ => format!(
            "{name} has schema version {found}, and this release knows only {VERSION}; upgrade tower-httpsec"
        ),
    };
    Err(Error::new(ErrorKind::Schema, message))
}
