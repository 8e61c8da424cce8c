//! Which of an issuer's CRLs a query is for: EJBCA's parameters `delta`, `crlnumber` and
//! `partition`.

use std::fmt;
use std::str::FromStr;

use crate::cert_store::index::{self, CrlKind};
use crate::cert_store::{CertStore, CrlQuery, MAX_MATCHES};
use crate::pki::{Crl, elements};
use crate::{BoxError, ParseError};

#[derive(Debug)]
pub(super) struct CrlChoice {
    kind: CrlKind,
    number: Option<u128>,
    pub(super) partition: Option<u32>,
}

impl CrlChoice {
    pub(super) fn from_form(form: &str) -> Result<Self, ParseError> {
        Ok(Self {
            kind: CrlKind::from_form(form),
            number: number_in(form, "crlnumber")?,
            partition: partition_in(form)?,
        })
    }

    pub(super) async fn find(
        &self,
        store: &impl CertStore,
        query: &CrlQuery,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        // The other partitions are no matches, but they are scopes.
        let limit = if self.partition.is_some() {
            limit.max(MAX_MATCHES)
        } else {
            limit
        };
        let mut found = match (self.number, self.kind) {
            (Some(number), _) => store.numbered_crls(query, number, limit).await?,
            (None, CrlKind::Complete) => store.crls(query, limit).await?,
            (None, CrlKind::Delta) => store.delta_crls(query, limit).await?,
        };
        found.retain(|crl| {
            self.number
                .is_none_or(|number| index::has_number(crl, number))
        });
        found.retain(|crl| {
            self.partition
                .is_none_or(|partition| partition_of(crl) == Some(partition))
        });
        // Both kinds draw their numbers from one series.
        let is_delta = self.number.is_some() && found.iter().all(Crl::is_delta);
        Ok(index::newest(
            found,
            if is_delta { CrlKind::Delta } else { self.kind },
        ))
    }
}

/// What follows the query in a URL.
impl fmt::Display for CrlChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.to_form())?;
        self.number
            .map_or(Ok(()), |number| write!(f, "&crlnumber={number}"))?;
        self.partition
            .map_or(Ok(()), |partition| write!(f, "&partition={partition}"))
    }
}

/// A CRL has its partition only in the URL of its distribution point. Partition 0 is that of a CA
/// with no others.
fn partition_of(crl: &Crl) -> Option<u32> {
    let extension = &crl.summary().distribution_point;
    if extension.is_empty() {
        return Some(0);
    }
    // The sequence, its `distributionPoint`, and that one's `fullName`.
    let point = *elements(extension)?
        .first()?
        .children()?
        .first()
        .filter(|field| field.is_context(0))?;
    let names = point
        .children()?
        .first()
        .filter(|choice| choice.is_context(0))?
        .children()?;
    let mut urls = names.iter().filter(|name| name.is_context(6));
    urls.find_map(|url| partition_in(str::from_utf8(url.content).ok()?.split_once('?')?.1).ok()?)
}

/// EJBCA writes partition 0 with no digits.
fn partition_in(form: &str) -> Result<Option<u32>, ParseError> {
    if values(form, "partition").eq([""]) {
        Ok(Some(0))
    } else {
        number_in(form, "partition")
    }
}

fn number_in<T: FromStr>(form: &str, name: &str) -> Result<Option<T>, ParseError> {
    let invalid = |value, cause| ParseError::new(&format!("a {name}"), value, cause);
    match values(form, name).collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [value] => value
            .parse()
            .map(Some)
            .map_err(|_| invalid(value, "expected a number in decimal")),
        [_, other, ..] => Err(invalid(other, "the query has one already")),
    }
}

fn values<'a>(form: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    let pairs = form
        .split('&')
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let is_wanted = move |found| {
        percent_encoding::percent_decode_str(found)
            .decode_utf8_lossy()
            .eq_ignore_ascii_case(name)
    };
    pairs
        .filter(move |(found, _)| is_wanted(found))
        .map(|(_, value)| value)
}
