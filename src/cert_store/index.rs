//! Which queries find a certificate or a CRL.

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
        let issuer_and_serial = der(
            Tag::Sequence,
            &[issuer, &der(Tag::Integer, parsed.raw_serial())].concat(),
        );
        let mut all = vec![
            Self::CertHash(SearchKey::of(certificate.as_der())),
            Self::SubjectHash(SearchKey::of(parsed.subject().as_raw())),
            Self::IssuerHash(SearchKey::of(issuer)),
            Self::IssuerAndSerialHash(SearchKey::of(&issuer_and_serial)),
        ];
        all.extend(key_ids(&parsed).own.map(Self::KeyIdHash));

        let mut names = Vec::new();
        for name in certificate.typed_names() {
            match name {
                Name::Common(text) => names.push(Self::Name(text.clone())),
                Name::Email(text) | Name::SubjectEmail(text) => {
                    names.extend([Self::Email(text.clone()), Self::Uri(text.clone())])
                }
                Name::Dns(text) => names.push(Self::Uri(text.clone())),
                Name::Ip(address) => names.push(Self::Uri(address.to_string())),
                // People paste a URI whole, and nothing else could be meant by it.
                Name::Uri(text) => {
                    names.extend([without_scheme(text), text].map(|text| Self::Uri(text.into())))
                }
            }
        }
        let mut seen = HashSet::new();
        all.extend(
            names
                .iter()
                .filter(|name| !name.value().is_empty() && seen.insert(*name))
                .cloned(),
        );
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

    /// The query that this one stands for if its `sKIDHash` is the identifier itself. Stores index
    /// only the hash.
    pub(super) fn as_bare_key_id(&self) -> Option<Self> {
        let Self::KeyIdHash(key_id) = self else {
            return None;
        };
        Some(Self::KeyIdHash(SearchKey::of(key_id.as_bytes())))
    }
}

impl CrlQuery {
    /// Every query that `crl` matches.
    pub fn all_for(crl: &Crl) -> Vec<Self> {
        let summary = crl.summary();
        let by_key = summary
            .authority_key_id
            .as_deref()
            .map(|id| Self::KeyIdHash(SearchKey::of(id)));
        [Self::IssuerHash(SearchKey::of(&summary.issuer))]
            .into_iter()
            .chain(by_key)
            .collect()
    }

    /// Whether `crl` is from the issuer that this query names, by either reading of `sKIDHash`.
    pub fn matches(&self, crl: &Crl) -> bool {
        let all = Self::all_for(crl);
        all.contains(self)
            || self
                .as_bare_key_id()
                .is_some_and(|other| all.contains(&other))
    }

    pub(super) fn as_bare_key_id(self) -> Option<Self> {
        Query::from(self).as_bare_key_id()?.try_into().ok()
    }
}

/// How a certificate names its issuer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Issuer {
    pub(super) name: SearchKey,
    pub(super) key_id: Option<SearchKey>,
    bare_key_id: Option<SearchKey>,
}

impl Issuer {
    /// `None` if it is its own. One with its own name and another key links two keys of a CA.
    pub(super) fn of(certificate: &Certificate) -> Option<Self> {
        let parsed = certificate.parsed();
        let (
            KeyIds {
                own,
                authority,
                bare_authority,
            },
            name,
        ) = (key_ids(&parsed), parsed.issuer().as_raw());
        let is_own = name == parsed.subject().as_raw()
            && ((authority.is_some() && authority == own) || certificate.is_self_signed());
        (!is_own).then(|| Self {
            name: SearchKey::of(name),
            key_id: authority,
            bare_key_id: bare_authority,
        })
    }

    pub(super) fn of_crl(crl: &Crl) -> Self {
        let summary = crl.summary();
        Self {
            name: SearchKey::of(&summary.issuer),
            key_id: summary.authority_key_id.as_deref().map(SearchKey::of),
            bare_key_id: summary
                .authority_key_id
                .as_deref()
                .and_then(SearchKey::bare),
        }
    }

    /// What stores may know its key by: RFC 4387's value, then EJBCA's.
    pub(super) fn key_ids(self) -> impl Iterator<Item = SearchKey> {
        self.key_id.into_iter().chain(self.bare_key_id)
    }
}

#[derive(Default)]
struct KeyIds {
    own: Option<SearchKey>,
    authority: Option<SearchKey>,
    bare_authority: Option<SearchKey>,
}

fn key_ids(certificate: &X509Certificate<'_>) -> KeyIds {
    let mut ids = KeyIds::default();
    for extension in certificate.extensions() {
        match extension.parsed_extension() {
            ParsedExtension::SubjectKeyIdentifier(id) => ids.own = Some(SearchKey::of(id.0)),
            ParsedExtension::AuthorityKeyIdentifier(authority) => {
                ids.authority = authority
                    .key_identifier
                    .as_ref()
                    .map(|id| SearchKey::of(id.0));
                ids.bare_authority = authority
                    .key_identifier
                    .as_ref()
                    .and_then(|id| SearchKey::bare(id.0));
            }
            _ => {}
        }
    }
    ids
}

/// Equal for the CRLs that replace each other: those of one issuer, one key and one distribution
/// point.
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
    /// As in EJBCA, the parameter `delta` counts whatever its value.
    pub(super) fn from_form(form: &str) -> Self {
        let mut names = form.split('&').filter_map(|pair| pair.split('=').next());
        if names.any(|name| name.eq_ignore_ascii_case("delta")) {
            Self::Delta
        } else {
            Self::Complete
        }
    }

    /// What follows the query in a URL.
    pub(super) fn to_form(self) -> &'static str {
        if self == Self::Delta { "&delta=" } else { "" }
    }
}

/// The newest CRL of this kind in each scope.
pub(super) fn newest(mut crls: Vec<Crl>, kind: CrlKind) -> Vec<Crl> {
    crls.retain(|crl| crl.summary().is_delta == (kind == CrlKind::Delta));
    crls.sort_by_key(Crl::recency);
    crls.into_iter()
        .map(|crl| (scope(&crl), crl))
        .collect::<BTreeMap<_, _>>()
        .into_values()
        .collect()
}

/// As a CRL's summary has it.
pub(super) fn number_bytes(number: u128) -> Vec<u8> {
    [&[0; 4][..], &number.to_be_bytes()].concat()
}

pub(super) fn has_number(crl: &Crl, number: u128) -> bool {
    crl.number().is_some() && crl.summary().number[..] == number_bytes(number)
}

pub(super) fn without_scheme(uri: &str) -> &str {
    uri.split_once(':')
        .map_or(uri, |(_, rest)| rest.strip_prefix("//").unwrap_or(rest))
}

fn der(tag: Tag, content: &[u8]) -> Vec<u8> {
    AnyRef::new(tag, content)
        .and_then(|value| value.to_der())
        .unwrap_or_default()
}
