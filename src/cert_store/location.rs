//! Where a store is (section 3).

use std::fmt;

use http::Uri;
use rustls::pki_types::DnsName;
use x509_parser::prelude::{AccessDescription, ParsedExtension};

use crate::ParseError;
use crate::fetch::{Shown, invalid_url, parse_web_url};
use crate::pki::{Certificate, web_url};

/// A certificate could otherwise send its reader to any number of servers.
const MAX_FROM_CERTIFICATE: usize = 4;

/// What a query URI serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Collection {
    /// Certificates.
    Certificates,
    /// CRLs.
    Crls,
}

impl Collection {
    pub(super) const ALL: [Self; 2] = [Self::Certificates, Self::Crls];

    /// The label or the path segment of its well-known URIs.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Certificates => "certificates",
            Self::Crls => "crls",
        }
    }

    pub(super) fn media_type(self) -> &'static str {
        match self {
            Self::Certificates => "application/pkix-cert",
            Self::Crls => "application/pkix-crl",
        }
    }

    /// id-ad-http-certs or id-ad-http-crls, as DER.
    fn access_method(self) -> [u8; 8] {
        [
            43,
            6,
            1,
            5,
            5,
            7,
            48,
            if self == Self::Certificates { 6 } else { 7 },
        ]
    }
}

/// The query URIs of a store, or of several that are asked in turn. The default has none.
#[derive(Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct StoreLocation(Vec<(Collection, Uri)>);

impl StoreLocation {
    /// One query URI, which may have parameters of its own.
    pub fn new(collection: Collection, query_uri: &str) -> Result<Self, ParseError> {
        Ok(Self(vec![(
            collection,
            parse_web_url("a query URI", query_uri)?,
        )]))
    }

    /// `BASE/certificates/search.cgi` and `BASE/crls/search.cgi`, as on a device or a nested
    /// service.
    pub fn under(base: &str) -> Result<Self, ParseError> {
        if base.contains(['?', '#']) {
            return Err(invalid_url(
                "a base URL",
                base,
                "it has a query or a fragment",
            ));
        }
        if base.ends_with("/search.cgi") {
            return Err(invalid_url(
                "a base URL",
                base,
                "it is a query URI; leave out /certificates/search.cgi",
            ));
        }
        Self::each(|name| format!("{}/{name}/search.cgi", base.trim_end_matches('/')))
    }

    /// `certificates.DOMAIN/search.cgi` and `crls.DOMAIN/search.cgi`, for a domain or an email
    /// address.
    pub fn well_known(domain_or_address: &str) -> Result<Self, ParseError> {
        let domain = domain_or_address.rsplit('@').next().unwrap_or_default();
        DnsName::try_from(domain)
            .map_err(|_| ParseError::new("a domain", domain, "expected a DNS name in ASCII"))?;
        Self::each(|name| format!("http://{name}.{domain}/search.cgi"))
    }

    /// The store that the certificate's AuthorityInfoAccess names. Whoever made the certificate
    /// chose it.
    pub fn of_issuer(certificate: &Certificate) -> Self {
        Self::from_access(certificate, |extension| match extension {
            ParsedExtension::AuthorityInfoAccess(access) => &access.accessdescs,
            _ => &[],
        })
    }

    /// The store that the certificate's SubjectInfoAccess names. Whoever made the certificate chose
    /// it.
    pub fn of_subject(certificate: &Certificate) -> Self {
        Self::from_access(certificate, |extension| match extension {
            ParsedExtension::SubjectInfoAccess(access) => &access.accessdescs,
            _ => &[],
        })
    }

    /// Asks `other` where this one has nothing, or fails.
    pub fn or(mut self, mut other: Self) -> Self {
        other.0.retain(|entry| !self.0.contains(entry));
        self.0.extend(other.0);
        self
    }

    /// The query URIs of one collection, in order.
    pub fn query_uris(&self, collection: Collection) -> impl Iterator<Item = &Uri> {
        self.0
            .iter()
            .filter(move |(found, _)| *found == collection)
            .map(|(_, uri)| uri)
    }

    pub(super) fn only(collection: Collection, query_uri: Uri) -> Self {
        Self(vec![(collection, query_uri)])
    }

    fn each(uri: impl Fn(&str) -> String) -> Result<Self, ParseError> {
        let mut all = Collection::ALL.into_iter();
        all.try_fold(Self::default(), |all, collection| {
            Ok(all.or(Self::new(collection, &uri(collection.name()))?))
        })
    }

    fn from_access(
        certificate: &Certificate,
        descriptions: for<'a> fn(&'a ParsedExtension<'a>) -> &'a [AccessDescription<'a>],
    ) -> Self {
        let parsed = certificate.parsed();
        let of = |collection: Collection| {
            let all = parsed
                .extensions()
                .iter()
                .flat_map(|extension| descriptions(extension.parsed_extension()));
            all.filter(move |found| found.access_method.as_bytes() == collection.access_method())
                .filter_map(move |found| Some((collection, web_url(&found.access_location)?)))
                .take(MAX_FROM_CERTIFICATE)
        };
        Self(Collection::ALL.into_iter().flat_map(of).collect())
    }
}

impl fmt::Debug for StoreLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stores = self
            .0
            .iter()
            .map(|(collection, uri)| (collection, Shown(uri).to_string()));
        f.debug_tuple("StoreLocation")
            .field(&Vec::from_iter(stores))
            .finish()
    }
}

/// The whole URL of a query.
pub(super) fn with_query(query_uri: &Uri, query: &super::Query) -> String {
    format!(
        "{query_uri}{}{}",
        if query_uri.query().is_some() {
            '&'
        } else {
            '?'
        },
        query.to_form()
    )
}
