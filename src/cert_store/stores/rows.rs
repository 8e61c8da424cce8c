//! The values and statements that the two SQL stores share. The values are part of schema version
//! 1, so the way in which they are computed must not change.
//!
//! `httpsec_certificates` holds each certificate once, and `httpsec_certificate_keys` has a row for
//! each query that finds it. Only two queries can find a CRL, so `httpsec_crls` has a column for
//! each. In all of these, a query is stored as its [`index_key`].

use crate::BoxError;
use crate::cert_store::{Collection, CrlQuery, Error, ErrorKind, Query, SearchKey, index};
use crate::pki::{Certificate, Crl, Item};
use crate::primitives::hash::sha256;

/// The version of the schema that this release reads and writes.
pub(super) const VERSION: i32 = 1;

/// The number under which a query is indexed: the first 64 bits of the SHA-256 of
/// `attribute=value`.
///
/// Section 2.2 allows a store to shorten its keys. It keeps the index small, and the database never
/// sees a query's text.
pub(super) fn index_key(query: &Query) -> i64 {
    let hash = sha256(query.to_string().as_bytes());
    let first_bytes = hash.first_chunk().expect("the hash has 32 bytes");
    i64::from_be_bytes(*first_bytes)
}

/// The [`index_key`] of each query that finds `certificate`. The first is that of its `certHash`.
pub(super) fn index_keys_of(certificate: &Certificate) -> Vec<i64> {
    Query::all_for(certificate).iter().map(index_key).collect()
}

/// A limit on rows, as a parameter for `LIMIT`.
pub(super) fn limit(limit: usize) -> i64 {
    limit.try_into().unwrap_or(i64::MAX)
}

/// A row of `httpsec_crls` without its id. The fields are in the order of the columns.
pub(super) struct CrlRow<'a> {
    /// Identifies the CRL, so that it is stored once and loaded once.
    pub(super) sha256: [u8; 32],
    /// The hash by which [`CertStore::remove`](super::CertStore::remove) names the CRL.
    pub(super) sha1: SearchKey,
    /// The index key of the CRL's `iHash` query. Its column is `issuer_key`, though it stands for
    /// the issuer's name and not for a public key.
    pub(super) by_issuer_name: i64,
    /// The index key of its `sKIDHash` query, if it has an authority key identifier. Its column is
    /// `key_id_key`.
    pub(super) by_key_id: Option<i64>,
    /// Equal for the CRLs that replace each other. See [`index::scope`].
    pub(super) scope: [u8; 32],
    pub(super) is_delta: bool,
    /// In seconds since the Unix epoch.
    pub(super) this_update: i64,
    /// The CRL number, padded with zeros so that the bytes sort as the numbers do.
    pub(super) number: &'a [u8],
    pub(super) der: &'a [u8],
}

impl<'a> CrlRow<'a> {
    pub(super) fn new(crl: &'a Crl) -> Self {
        let keys: Vec<_> = CrlQuery::all_for(crl)
            .into_iter()
            .map(|query| index_key(&query.into()))
            .collect();
        let summary = crl.summary();
        let der = crl.as_der();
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

/// Selects the SHA-256 of the newest CRL of each scope. Its parameters are an index key, whether
/// deltas are wanted, and a limit.
pub(super) const NEWEST_CRLS: &str = "
    SELECT sha256 FROM (
        SELECT sha256, row_number() OVER (PARTITION BY scope ORDER BY this_update DESC, number DESC, id DESC) AS place
        FROM httpsec_crls WHERE (issuer_key = $1 OR key_id_key = $1) AND is_delta = $2
    ) AS ranked WHERE place = 1 LIMIT $3";

/// Selects the SHA-256 of the CRLs that have a given number. Its parameters are an index key, the
/// number and a limit.
pub(super) const NUMBERED_CRLS: &str = "SELECT sha256 FROM httpsec_crls WHERE (issuer_key = $1 OR key_id_key = $1) AND number = $2 LIMIT $3";

/// Selects the DER of one CRL. Its parameter is the SHA-256.
pub(super) const CRL_BY_SHA256: &str = "SELECT der FROM httpsec_crls WHERE sha256 = $1";

/// The error for a CRL whose hash was selected, and that was gone when its DER was asked for.
pub(super) const CRL_REMOVED: &str = "a CRL was removed while it was being read";

/// A selected row, as its id and one binary column.
pub(super) struct Row {
    pub(super) id: i64,
    pub(super) bytes: Vec<u8>,
}

/// Gives every certificate and then every CRL to `visit`. It reads a page at a time, so that no
/// lock is held while `visit` works.
///
/// `select` runs a statement, whose one parameter is the id after which the page starts.
pub(super) async fn list<F>(
    select: impl Fn(&'static str, i64) -> F,
    mut visit: impl FnMut(Item) -> Result<(), BoxError>,
) -> Result<(), BoxError>
where
    F: Future<Output = Result<Vec<Row>, BoxError>>,
{
    for collection in Collection::ALL {
        let mut last_id = i64::MIN;
        loop {
            let page = select(page_statement(collection), last_id).await?;
            if page.is_empty() {
                break;
            }
            for row in page {
                let item = match collection {
                    Collection::Certificates => {
                        Item::Certificate(Certificate::from_der(&row.bytes)?)
                    }
                    Collection::Crls => Item::Crl(Crl::from_der(row.bytes)?),
                };
                visit(item)?;
                last_id = row.id;
            }
        }
    }
    Ok(())
}

/// The statement for one page of a listing. A CRL can be very large, so a page holds only one.
fn page_statement(collection: Collection) -> &'static str {
    match collection {
        Collection::Certificates => {
            "SELECT id, der FROM httpsec_certificates WHERE id > $1 ORDER BY id LIMIT 1000"
        }
        Collection::Crls => "SELECT id, der FROM httpsec_crls WHERE id > $1 ORDER BY id LIMIT 1",
    }
}

/// Refuses a database whose schema is not of [`VERSION`]. The error calls the database `name`.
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
