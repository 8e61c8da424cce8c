//! What the two SQL stores write. These values are part of schema version 1.

use crate::BoxError;
use crate::cert_store::{CrlQuery, Error, ErrorKind, Query, SearchKey, index};
use crate::pki::{Certificate, Crl, Item};
use crate::primitives::hash::sha256;

pub(super) const VERSION: i32 = 1;

/// The first 64 bits of the SHA-256 of `attribute=value`, as section 2.2 allows. It keeps the index
/// small, and the database never sees a query's text.
pub(super) fn index_key(query: &Query) -> i64 {
    let hash = sha256(query.to_string().as_bytes());
    i64::from_be_bytes(hash.as_chunks().0[0])
}

pub(super) fn limit(limit: usize) -> i64 {
    limit.try_into().unwrap_or(i64::MAX)
}

pub(super) struct CrlRow<'a> {
    pub(super) sha256: [u8; 32],
    pub(super) sha1: SearchKey,
    pub(super) by_issuer_name: i64,
    pub(super) by_key_id: Option<i64>,
    pub(super) scope: [u8; 32],
    pub(super) is_delta: bool,
    pub(super) this_update: i64,
    pub(super) number: &'a [u8],
    pub(super) der: &'a [u8],
}

impl<'a> CrlRow<'a> {
    pub(super) fn new(crl: &'a Crl) -> Self {
        let keys: Vec<_> = CrlQuery::all_for(crl)
            .into_iter()
            .map(|query| index_key(&query.into()))
            .collect();
        let (summary, der) = (crl.summary(), crl.as_der());
        Self {
            sha256: sha256(der),
            sha1: SearchKey::of(der),
            by_issuer_name: keys[0],
            by_key_id: keys.get(1).copied(),
            scope: index::scope(crl),
            is_delta: summary.is_delta,
            this_update: summary.this_update,
            number: &summary.number,
            der,
        }
    }
}

/// Selects the SHA-256 of the newest CRL of each scope. It takes a key, whether deltas are wanted,
/// and a limit.
pub(super) const NEWEST_CRLS: &str = "
    SELECT sha256 FROM (
        SELECT sha256, row_number() OVER (PARTITION BY scope ORDER BY this_update DESC, number DESC, id DESC) AS place
        FROM httpsec_crls WHERE (issuer_key = $1 OR key_id_key = $1) AND is_delta = $2
    ) AS ranked WHERE place = 1 LIMIT $3";

/// Selects the SHA-256 of the CRLs with a number. It takes a key, the number and a limit.
pub(super) const NUMBERED_CRLS: &str = "SELECT sha256 FROM httpsec_crls WHERE (issuer_key = $1 OR key_id_key = $1) AND number = $2 LIMIT $3";

/// Lists both tables a page at a time, so that no lock is held while the caller works. `select`
/// gives the id and the DER of a statement's rows, which are those after the id that it is given.
pub(super) async fn list<F>(
    select: impl Fn(&'static str, i64) -> F,
    mut visit: impl FnMut(Item) -> Result<(), BoxError>,
) -> Result<(), BoxError>
where
    F: Future<Output = Result<Vec<(i64, Vec<u8>)>, BoxError>>,
{
    const CERTIFICATES: &str =
        "SELECT id, der FROM httpsec_certificates WHERE id > $1 ORDER BY id LIMIT 1000";
    const CRLS: &str = "SELECT id, der FROM httpsec_crls WHERE id > $1 ORDER BY id LIMIT 1";
    for (sql, is_crl) in [(CERTIFICATES, false), (CRLS, true)] {
        let mut last = Some(i64::MIN);
        while let Some(after) = last.take() {
            for (id, der) in select(sql, after).await? {
                visit(if is_crl {
                    Item::Crl(Crl::from_der(der)?)
                } else {
                    Item::Certificate(Certificate::from_der(&der)?)
                })?;
                last = Some(id);
            }
        }
    }
    Ok(())
}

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
