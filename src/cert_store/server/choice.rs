//! Which of an issuer's CRLs a query is for: EJBCA's parameters `delta`, `crlnumber` and
//! `partition`.

use std::fmt;
use std::str::FromStr;

use crate::cert_store::index::{self, CrlKind};
use crate::cert_store::{CertStore, CrlQuery, MAX_MATCHES};
use crate::pki::{Crl, elements};
use crate::{BoxError, ParseError};

/// The context tag of `distributionPoint` in an IssuingDistributionPoint (RFC 5280 section 5.2.5).
const DISTRIBUTION_POINT: u32 = 0;
/// The context tag of `fullName` in a DistributionPointName.
const FULL_NAME: u32 = 0;
/// The context tag of `uniformResourceIdentifier` in a GeneralName.
const URI: u32 = 6;

/// The parameters that narrow a query for CRLs. With none, the query is for the newest complete CRL
/// of each scope.
#[derive(Debug)]
pub(super) struct CrlChoice {
    kind: CrlKind,
    /// Asks for the CRL with this number, even if it is not the newest.
    number: Option<u128>,
    /// Asks for one partition of a CA that splits its CRL.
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

    /// The CRLs in `store` that match both `query` and this choice.
    pub(super) async fn find(
        &self,
        store: &impl CertStore,
        query: &CrlQuery,
        limit: usize,
    ) -> Result<Vec<Crl>, BoxError> {
        // The store knows nothing of partitions, and each counts against its limit as a scope. A
        // low limit could cut off the one that is wanted.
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
        if let Some(number) = self.number {
            found.retain(|crl| index::has_number(crl, number));
        }
        if let Some(partition) = self.partition {
            found.retain(|crl| partition_of(crl) == Some(partition));
        }

        // Complete and delta CRLs are numbered in one series, so a number can name a delta even
        // without the `delta` parameter.
        let number_names_delta = self.number.is_some() && found.iter().all(Crl::is_delta);
        let kind = if number_names_delta {
            CrlKind::Delta
        } else {
            self.kind
        };
        Ok(index::newest(found, kind))
    }
}

/// Writes the parameters as they follow the query in a URL, each with its `&`.
impl fmt::Display for CrlChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.to_form())?;
        if let Some(number) = self.number {
            write!(f, "&crlnumber={number}")?;
        }
        if let Some(partition) = self.partition {
            write!(f, "&partition={partition}")?;
        }
        Ok(())
    }
}

/// The partition that a CRL belongs to, which shows only in the URL of its distribution point. A
/// CRL with no distribution point is partition 0, as for a CA that does not split its CRL.
fn partition_of(crl: &Crl) -> Option<u32> {
    let extension = &crl.summary().distribution_point;
    if extension.is_empty() {
        return Some(0);
    }

    let fields = elements(extension)?.first()?.children()?;
    let point = fields
        .first()
        .filter(|field| field.is_context(DISTRIBUTION_POINT))?;
    let choices = point.children()?;
    let full_name = choices
        .first()
        .filter(|choice| choice.is_context(FULL_NAME))?;
    let names = full_name.children()?;

    let mut urls = names.iter().filter(|name| name.is_context(URI));
    urls.find_map(|url| partition_in_url(url.content))
}

fn partition_in_url(url: &[u8]) -> Option<u32> {
    let (_, form) = str::from_utf8(url).ok()?.split_once('?')?;
    partition_in(form).ok().flatten()
}

/// The `partition` parameter of a query string. EJBCA writes partition 0 with no digits.
fn partition_in(form: &str) -> Result<Option<u32>, ParseError> {
    if values(form, "partition") == [""] {
        Ok(Some(0))
    } else {
        number_in(form, "partition")
    }
}

/// The value of a numeric parameter, which may be given once at most.
fn number_in<T: FromStr>(form: &str, name: &str) -> Result<Option<T>, ParseError> {
    let invalid = |value, cause| ParseError::new(&format!("a {name}"), value, cause);
    match values(form, name)[..] {
        [] => Ok(None),
        [value] => match value.parse() {
            Ok(number) => Ok(Some(number)),
            Err(_) => Err(invalid(value, "expected a number in decimal")),
        },
        [_, second, ..] => Err(invalid(second, "the query has one already")),
    }
}

/// Each value of the parameter `name`, still encoded. Names match in any case.
fn values<'a>(form: &'a str, name: &str) -> Vec<&'a str> {
    let mut values = Vec::new();
    for pair in form.split('&') {
        let (found, value) = pair.split_once('=').unwrap_or((pair, ""));
        let found = percent_encoding::percent_decode_str(found).decode_utf8_lossy();
        if found.eq_ignore_ascii_case(name) {
            values.push(value);
        }
    }
    values
}
