//! Which queries find a certificate or a CRL.
//!
//! A store indexes each item under these queries, and the client checks each result against them.
//! This module also says how an issuer is named, and which of its CRLs replace each other.

use std::collections::{BTreeMap, HashSet};

use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Encode, Tag};
use x509_parser::prelude::{ParsedExtension, X509Certificate};

use super::{CrlQuery, Query, SearchKey};
use crate::pki::{Certificate, Crl, Name};
use crate::primitives::hash::sha256;

impl Query {
    /// Every query that finds `certificate`, each once.
    pub fn all_for(certificate: &Certificate) -> Vec<Self> {
        let parsed = certificate.parsed();
        let issuer = parsed.issuer().as_raw();
        let serial = encode_der(Tag::Integer, parsed.raw_serial());
        let issuer_and_serial = encode_der(Tag::Sequence, &[issuer, &serial].concat());

        // The stores rely on `CertHash` coming first, to find a certificate that they have already.
        let mut all = vec![
            Self::CertHash(SearchKey::of(certificate.as_der())),
            Self::SubjectHash(SearchKey::of(parsed.subject().as_raw())),
            Self::IssuerHash(SearchKey::of(issuer)),
            Self::IssuerAndSerialHash(SearchKey::of(&issuer_and_serial)),
        ];
        if let Some(key_id) = KeyIds::of(&parsed).subject {
            all.push(Self::KeyIdHash(key_id));
        }

        let by_name = name_queries(certificate);
        let mut seen = HashSet::new();
        for query in &by_name {
            if !query.value().is_empty() && seen.insert(query) {
                all.push(query.clone());
            }
        }
        all
    }

    /// Whether this query finds `certificate`. An `sKIDHash` may also be the key identifier itself,
    /// as in EJBCA.
    pub fn matches(&self, certificate: &Certificate) -> bool {
        let all = Self::all_for(certificate);
        all.contains(self)
            || self
                .as_bare_key_id()
                .is_some_and(|other| all.contains(&other))
    }

    /// Reads an `sKIDHash` as EJBCA does, as the key identifier itself, and returns the query for
    /// the hash of that identifier. Stores index only the hash. Other attributes give `None`.
    pub(super) fn as_bare_key_id(&self) -> Option<Self> {
        let Self::KeyIdHash(key_id) = self else {
            return None;
        };
        Some(Self::KeyIdHash(SearchKey::of(key_id.as_bytes())))
    }
}

/// The `name`, `email` and `uri` queries for a certificate's names. Some may be empty or repeated.
fn name_queries(certificate: &Certificate) -> Vec<Query> {
    let mut queries = Vec::new();
    for name in certificate.typed_names() {
        match name {
            Name::Common(text) => queries.push(Query::Name(text.clone())),
            Name::Email(text) | Name::SubjectEmail(text) => {
                queries.push(Query::Email(text.clone()));
                queries.push(Query::Uri(text.clone()));
            }
            Name::Dns(text) => queries.push(Query::Uri(text.clone())),
            Name::Ip(address) => queries.push(Query::Uri(address.to_string())),
            // A `uri` query leaves out the scheme. People paste whole URIs too, which is
            // unambiguous, so both forms are indexed.
            Name::Uri(text) => {
                queries.push(Query::Uri(without_scheme(text).into()));
                queries.push(Query::Uri(text.clone()));
            }
        }
    }
    queries
}

impl CrlQuery {
    /// Every query that `crl` matches.
    pub fn all_for(crl: &Crl) -> Vec<Self> {
        let summary = crl.summary();
        // `CrlRow` relies on this order.
        let mut all = vec![Self::IssuerHash(SearchKey::of(&summary.issuer))];
        if let Some(key_id) = &summary.authority_key_id {
            all.push(Self::KeyIdHash(SearchKey::of(key_id)));
        }
        all
    }

    /// Whether `crl` is from the issuer that this query names, by either reading of `sKIDHash`.
    pub fn matches(&self, crl: &Crl) -> bool {
        let all = Self::all_for(crl);
        all.contains(self)
            || self
                .as_bare_key_id()
                .is_some_and(|other| all.contains(&other))
    }

    /// The same as [`Query::as_bare_key_id`].
    pub(super) fn as_bare_key_id(self) -> Option<Self> {
        Query::from(self).as_bare_key_id()?.try_into().ok()
    }
}

/// The search keys by which a certificate or a CRL names its issuer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Issuer {
    /// The hash of the issuer's name.
    pub(super) name: SearchKey,
    /// The hash of the authority key identifier, if there is one.
    pub(super) key_id: Option<SearchKey>,
    /// The authority key identifier itself, if it has the length of a search key.
    bare_key_id: Option<SearchKey>,
}

impl Issuer {
    /// The issuer of `certificate`, or `None` if the certificate is its own issuer.
    ///
    /// Equal names are not enough for that. A CA that changes its key certifies one of its keys
    /// with the other, under one name.
    pub(super) fn of(certificate: &Certificate) -> Option<Self> {
        let parsed = certificate.parsed();
        let key_ids = KeyIds::of(&parsed);
        let issuer_name = parsed.issuer().as_raw();

        let names_itself = issuer_name == parsed.subject().as_raw();
        let names_own_key = key_ids.authority.is_some() && key_ids.authority == key_ids.subject;
        if names_itself && (names_own_key || certificate.is_self_signed()) {
            return None;
        }
        Some(Self {
            name: SearchKey::of(issuer_name),
            key_id: key_ids.authority,
            bare_key_id: key_ids.bare_authority,
        })
    }

    pub(super) fn of_crl(crl: &Crl) -> Self {
        let summary = crl.summary();
        let key_id = summary.authority_key_id.as_deref();
        Self {
            name: SearchKey::of(&summary.issuer),
            key_id: key_id.map(SearchKey::of),
            bare_key_id: key_id.and_then(SearchKey::bare),
        }
    }

    /// The values of `sKIDHash` under which a store may know the issuer: RFC 4387's, then EJBCA's.
    pub(super) fn key_ids(self) -> impl Iterator<Item = SearchKey> {
        self.key_id.into_iter().chain(self.bare_key_id)
    }
}

/// The key identifiers in a certificate's extensions, as search keys.
#[derive(Default)]
struct KeyIds {
    /// The hash of the subject key identifier.
    subject: Option<SearchKey>,
    /// The hash of the authority key identifier.
    authority: Option<SearchKey>,
    /// The authority key identifier itself, for EJBCA.
    bare_authority: Option<SearchKey>,
}

impl KeyIds {
    fn of(certificate: &X509Certificate<'_>) -> Self {
        let mut ids = Self::default();
        for extension in certificate.extensions() {
            match extension.parsed_extension() {
                ParsedExtension::SubjectKeyIdentifier(id) => {
                    ids.subject = Some(SearchKey::of(id.0))
                }
                ParsedExtension::AuthorityKeyIdentifier(authority) => {
                    let id = authority.key_identifier.as_ref().map(|id| id.0);
                    ids.authority = id.map(SearchKey::of);
                    ids.bare_authority = id.and_then(SearchKey::bare);
                }
                _ => {}
            }
        }
        ids
    }
}

/// A hash of a CRL's scope: its issuer's name, its issuer's key and its distribution point. A CRL
/// replaces the older ones of its scope and kind.
///
/// The SQL stores keep this value, so it must not change.
pub(super) fn scope(crl: &Crl) -> [u8; 32] {
    let summary = crl.summary();
    let parts = [
        &summary.issuer,
        summary.authority_key_id.as_deref().unwrap_or_default(),
        &summary.distribution_point,
    ];
    sha256(parts.map(sha256).as_flattened())
}

/// Which of an issuer's CRLs a query is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CrlKind {
    Complete,
    Delta,
}

impl CrlKind {
    /// Reads the kind from a URL's query string. As in EJBCA, a `delta` parameter asks for deltas,
    /// whatever its value.
    pub(super) fn from_form(form: &str) -> Self {
        let mut names = form.split('&').filter_map(|pair| pair.split('=').next());
        if names.any(|name| name.eq_ignore_ascii_case("delta")) {
            Self::Delta
        } else {
            Self::Complete
        }
    }

    /// The parameter to append to a URL's query string.
    pub(super) fn to_form(self) -> &'static str {
        match self {
            Self::Complete => "",
            Self::Delta => "&delta=",
        }
    }
}

/// The newest CRL of this kind in each scope.
pub(super) fn newest(mut crls: Vec<Crl>, kind: CrlKind) -> Vec<Crl> {
    crls.retain(|crl| crl.summary().is_delta == (kind == CrlKind::Delta));
    crls.sort_by_key(Crl::recency);
    // The oldest come first, so each CRL displaces the older ones of its scope.
    let mut by_scope = BTreeMap::new();
    for crl in crls {
        by_scope.insert(scope(&crl), crl);
    }
    by_scope.into_values().collect()
}

/// A CRL number in the form that a CRL's summary and the SQL stores have: big-endian, and padded
/// with zeros to 20 bytes.
pub(super) fn number_bytes(number: u128) -> Vec<u8> {
    [&[0; 4][..], &number.to_be_bytes()].concat()
}

/// Whether `crl` has this number. The summary of a CRL with no number has zeros, which must not
/// match 0.
pub(super) fn has_number(crl: &Crl, number: u128) -> bool {
    crl.number().is_some() && crl.summary().number[..] == number_bytes(number)
}

/// `uri` without its leading `scheme:` or `scheme://`, as a `uri` query gives it.
pub(super) fn without_scheme(uri: &str) -> &str {
    match uri.split_once(':') {
        Some((_scheme, rest)) => rest.strip_prefix("//").unwrap_or(rest),
        None => uri,
    }
}

fn encode_der(tag: Tag, content: &[u8]) -> Vec<u8> {
    AnyRef::new(tag, content)
        .and_then(|value| value.to_der())
        .unwrap_or_default()
}
