//! Where to find a store: at a given URL, at a well-known one, or where a certificate says (section
//! 3).

use std::fmt;

use http::Uri;
use pkcs8::ObjectIdentifier;
use rustls::pki_types::DnsName;
use x509_parser::prelude::{AccessDescription, ParsedExtension};

use crate::ParseError;
use crate::fetch::{Shown, invalid_url, parse_web_url};
use crate::pki::{Certificate, web_url};

/// The most query URIs of each collection that are taken from one certificate. A certificate could
/// otherwise send its reader to any number of servers.
const MAX_FROM_CERTIFICATE: usize = 4;

/// The access method of a query URI for certificates (section 3.1).
const ID_AD_HTTP_CERTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.48.6");
/// The access method of a query URI for CRLs.
const ID_AD_HTTP_CRLS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.48.7");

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

    /// The host label or the path segment that stands for it in a well-known URI (section 3.2).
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

    /// The OID that marks its query URIs in a certificate.
    fn access_method(self) -> ObjectIdentifier {
        match self {
            Self::Certificates => ID_AD_HTTP_CERTS,
            Self::Crls => ID_AD_HTTP_CRLS,
        }
    }
}

/// The query URIs of a store, or of several that are asked in turn. The default has none.
#[derive(Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct StoreLocation(Vec<QueryUri>);

/// A URL that answers queries for one collection.
#[derive(Clone, PartialEq, Eq)]
struct QueryUri {
    collection: Collection,
    uri: Uri,
}

impl StoreLocation {
    /// One query URI, which may have parameters of its own.
    pub fn new(collection: Collection, query_uri: &str) -> Result<Self, ParseError> {
        let uri = parse_web_url("a query URI", query_uri)?;
        Ok(Self::only(collection, uri))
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
        Self::for_both_collections(|name| {
            format!("{}/{name}/search.cgi", base.trim_end_matches('/'))
        })
    }

    /// `certificates.DOMAIN/search.cgi` and `crls.DOMAIN/search.cgi`, for a domain or an email
    /// address.
    pub fn well_known(domain_or_address: &str) -> Result<Self, ParseError> {
        let domain = domain_or_address.rsplit('@').next().unwrap_or_default();
        DnsName::try_from(domain)
            .map_err(|_| ParseError::new("a domain", domain, "expected a DNS name in ASCII"))?;
        Self::for_both_collections(|name| format!("http://{name}.{domain}/search.cgi"))
    }

    /// The store that the certificate's AuthorityInfoAccess names. The maker of the certificate
    /// chose that address, and anyone can make a certificate.
    pub fn of_issuer(certificate: &Certificate) -> Self {
        Self::from_access(certificate, |extension| match extension {
            ParsedExtension::AuthorityInfoAccess(access) => &access.accessdescs,
            _ => &[],
        })
    }

    /// The store that the certificate's SubjectInfoAccess names. The maker of the certificate chose
    /// that address, and anyone can make a certificate.
    pub fn of_subject(certificate: &Certificate) -> Self {
        Self::from_access(certificate, |extension| match extension {
            ParsedExtension::SubjectInfoAccess(access) => &access.accessdescs,
            _ => &[],
        })
    }

    /// Adds `other` as a fallback, which is asked when this location has no match or fails.
    pub fn or(mut self, mut other: Self) -> Self {
        other.0.retain(|entry| !self.0.contains(entry));
        self.0.extend(other.0);
        self
    }

    /// The query URIs of one collection, in order.
    pub fn query_uris(&self, collection: Collection) -> impl Iterator<Item = &Uri> {
        self.0
            .iter()
            .filter(move |entry| entry.collection == collection)
            .map(|entry| &entry.uri)
    }

    pub(super) fn only(collection: Collection, uri: Uri) -> Self {
        Self(vec![QueryUri { collection, uri }])
    }

    /// A location with one query URI for each collection. `uri_of` makes it from the collection's
    /// name.
    fn for_both_collections(uri_of: impl Fn(&str) -> String) -> Result<Self, ParseError> {
        let mut location = Self::default();
        for collection in Collection::ALL {
            location = location.or(Self::new(collection, &uri_of(collection.name()))?);
        }
        Ok(location)
    }

    /// The http and https query URIs in a certificate. `descriptions_in` gives the entries of the
    /// extension that is wanted, and nothing for any other.
    fn from_access(
        certificate: &Certificate,
        descriptions_in: for<'a> fn(&'a ParsedExtension<'a>) -> &'a [AccessDescription<'a>],
    ) -> Self {
        let parsed = certificate.parsed();
        let descriptions = parsed
            .extensions()
            .iter()
            .flat_map(|extension| descriptions_in(extension.parsed_extension()));

        let mut entries = Vec::new();
        for collection in Collection::ALL {
            let method = collection.access_method();
            let uris = descriptions
                .clone()
                .filter(|description| description.access_method.as_bytes() == method.as_bytes())
                .filter_map(|description| web_url(&description.access_location));
            for uri in uris.take(MAX_FROM_CERTIFICATE) {
                entries.push(QueryUri { collection, uri });
            }
        }
        Self(entries)
    }
}

impl fmt::Debug for StoreLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // `Shown` hides the password that a URL may have.
        let stores = self
            .0
            .iter()
            .map(|entry| (entry.collection, Shown(&entry.uri).to_string()));
        f.debug_tuple("StoreLocation")
            .field(&Vec::from_iter(stores))
            .finish()
    }
}

/// The URL that asks `query` at `query_uri`, which may have parameters of its own.
pub(super) fn with_query(query_uri: &Uri, query: &super::Query) -> String {
    let separator = if query_uri.query().is_some() {
        '&'
    } else {
        '?'
    };
    format!("{query_uri}{separator}{}", query.to_form())
}
