//! The client of a certificate store.
//!
//! This file sends single queries and checks their results. `reply` splits a response into results,
//! and `chain` builds on single queries to gather a certificate's issuers and their CRLs.

use std::time::Duration;

use bytes::Bytes;
use http::{StatusCode, Uri};

use super::index::CrlKind;
use super::location::with_query;
use super::{Collection, CrlQuery, Error, ErrorKind, MAX_MATCHES, Query, StoreLocation};
use crate::HttpClient;
use crate::error::Escaped;
use crate::fetch::{Failure, FetchError, Fetcher, Shown};
use crate::pki::{self, Certificate, Crl};

mod chain;
pub(crate) mod reply;

/// Asks stores for certificates and CRLs, and checks that each result matches its query. Clones are
/// cheap.
///
/// The stores of a location are asked in turn until one has a match. If none has a match and any of
/// them failed, the first failure is returned. Up to 5 redirects are followed, to any http or https
/// URL.
#[derive(Clone, Debug)]
#[must_use]
pub struct CertStoreClient {
    fetcher: Fetcher,
    location: StoreLocation,
    /// Whether the stores in a certificate's AuthorityInfoAccess are asked about its issuer.
    follows_issuers: bool,
    max_size: usize,
    max_crl_size: usize,
    max_matches: usize,
}

/// The results of a search.
struct Matches<'a, T> {
    /// The query URI of the store that had them, or `None` if nothing was found.
    store: Option<&'a Uri>,
    found: Vec<T>,
}

impl CertStoreClient {
    /// Asks the stores at `location`, and sends its requests with `client`.
    pub fn new<B>(client: impl HttpClient<B>, location: StoreLocation) -> Self {
        Self {
            fetcher: Fetcher::new(client, Duration::from_secs(30)),
            location,
            follows_issuers: false,
            max_size: 8 << 20,
            max_crl_size: 64 << 20,
            max_matches: MAX_MATCHES,
        }
    }

    /// The same client for another store, such as one that a certificate names.
    pub fn at(&self, location: StoreLocation) -> Self {
        Self {
            location,
            ..self.clone()
        }
    }

    /// For a certificate's issuers and CRLs, also asks the stores that its AuthorityInfoAccess
    /// names.
    ///
    /// It is off by default: anyone can make a certificate, and so choose where this client
    /// connects.
    pub fn follow_authority_info_access(mut self, follow: bool) -> Self {
        self.follows_issuers = follow;
        self
    }

    /// How long each query may take. The default is 30 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.fetcher.timeout = timeout;
        self
    }

    /// The largest reply of certificates. The default is 8 MiB.
    pub fn max_size(mut self, bytes: usize) -> Self {
        self.max_size = bytes;
        self
    }

    /// The largest reply of CRLs, and the largest total size of one chain's CRLs. The default is 64
    /// MiB.
    pub fn max_crl_size(mut self, bytes: usize) -> Self {
        self.max_crl_size = bytes;
        self
    }

    /// The most results that a reply may have. The default is 1,000.
    pub fn max_matches(mut self, matches: usize) -> Self {
        self.max_matches = matches;
        self
    }

    /// The certificates that match. Being in a store does not make any of them trustworthy.
    pub async fn certificates(&self, query: &Query) -> Result<Vec<Certificate>, Error> {
        let read = |der: Bytes| {
            let certificate = Certificate::from_der(&der)?;
            Ok(query.matches(&certificate).then_some(certificate))
        };
        let matches = self
            .search(Collection::Certificates, query, "", self.max_size, read)
            .await?;
        Ok(matches.found)
    }

    /// The complete CRLs that match. Their signatures are not checked here.
    pub async fn crls(&self, query: &CrlQuery) -> Result<Vec<Crl>, Error> {
        Ok(self.search_crls(query, CrlKind::Complete).await?.found)
    }

    /// The delta CRLs that match. Their signatures are not checked here.
    pub async fn delta_crls(&self, query: &CrlQuery) -> Result<Vec<Crl>, Error> {
        let mut found = self.search_crls(query, CrlKind::Delta).await?.found;
        // A store that does not know the parameter answers with the complete CRL.
        found.retain(Crl::is_delta);
        Ok(found)
    }

    async fn search_crls(
        &self,
        query: &CrlQuery,
        kind: CrlKind,
    ) -> Result<Matches<'_, Crl>, Error> {
        let read = |der| {
            let crl = Crl::from_der(der)?;
            Ok(query.matches(&crl).then_some(crl))
        };
        self.search(
            Collection::Crls,
            &Query::from(*query),
            kind.to_form(),
            self.max_crl_size,
            read,
        )
        .await
    }

    /// Asks each store of `collection` in turn, until one has a match.
    ///
    /// `parameters` follows the query in the URL. `read` parses one result, and returns `None` if
    /// the result does not match the query.
    async fn search<T>(
        &self,
        collection: Collection,
        query: &Query,
        parameters: &str,
        max_size: usize,
        read: impl Fn(Bytes) -> Result<Option<T>, pki::Error>,
    ) -> Result<Matches<'_, T>, Error> {
        if self.location.query_uris(collection).next().is_none() {
            return Err(Error::new(
                ErrorKind::NoLocation,
                format_args!("no store of {} is known", collection.name()),
            ));
        }

        let mut first_error = None;
        for store in self.location.query_uris(collection) {
            let url = with_query(store, query) + parameters;
            let parts = self.ask(url, max_size).await;
            match parts.and_then(|parts| read_results(parts, store, query, &read)) {
                Ok(found) if found.is_empty() => {}
                Ok(found) => {
                    return Ok(Matches {
                        store: Some(store),
                        found,
                    });
                }
                Err(error) => {
                    first_error.get_or_insert(error);
                }
            }
        }

        // A store that failed may have had a match, so a failure must not pass for an empty result.
        match first_error {
            Some(error) => Err(error),
            None => Ok(Matches {
                store: None,
                found: Vec::new(),
            }),
        }
    }

    /// Fetches `url`, and returns the unparsed results in the reply.
    async fn ask(&self, url: String, max_size: usize) -> Result<Vec<Bytes>, Error> {
        let too_long = |_| Error::new(ErrorKind::TooLarge, "the query is too long for a URL");
        let url = url.parse().map_err(too_long)?;

        let any_redirect = |_: &Uri| true;
        match self.fetcher.get(&url, max_size, any_redirect).await {
            Ok(response) => reply::parts(response, self.max_matches),
            Err(error) if means_no_match(&error) => Ok(Vec::new()),
            Err(error) => Err(fetch_error(error)),
        }
    }
}

/// Parses the results that `store` gave for `query`. One that is damaged or does not match fails
/// the whole reply.
fn read_results<T>(
    parts: Vec<Bytes>,
    store: &Uri,
    query: &Query,
    read: impl Fn(Bytes) -> Result<Option<T>, pki::Error>,
) -> Result<Vec<T>, Error> {
    let bad_reply = |kind, what: &str| {
        let query = query.to_string();
        Error::new(
            kind,
            format_args!(
                "the reply of {} to {} {what}",
                Shown(store),
                Escaped(&query)
            ),
        )
    };

    let mut results = Vec::new();
    for der in parts {
        match read(der.clone()) {
            Ok(Some(result)) => results.push(result),
            Ok(None) => {
                return Err(bad_reply(
                    ErrorKind::Mismatch,
                    "has a result that does not match",
                ));
            }
            // EJBCA answers with a web page when it does not know the attribute.
            Err(_) if der.trim_ascii_start().starts_with(b"<") => {
                let what = "is a web page; check the URL, and that the store knows the attribute";
                return Err(bad_reply(ErrorKind::Malformed, what));
            }
            Err(cause) => {
                return Err(bad_reply(ErrorKind::Malformed, "is damaged").caused_by(cause));
            }
        }
    }
    Ok(results)
}

/// Whether a status says that nothing matches. That is usually 404, but EJBCA answers 204.
fn means_no_match(error: &FetchError) -> bool {
    matches!(
        error.kind(),
        Failure::Status(StatusCode::NOT_FOUND | StatusCode::NO_CONTENT)
    )
}

fn fetch_error(error: FetchError) -> Error {
    let (kind, message) = match error.kind() {
        Failure::Status(StatusCode::UNPROCESSABLE_ENTITY) => (
            ErrorKind::TooManyMatches,
            "the query has too many matches; use a narrower attribute",
        ),
        Failure::Status(_) => (ErrorKind::Status, "the store refused the query"),
        Failure::TooLarge => (ErrorKind::TooLarge, "the store's reply is too large"),
        Failure::Timeout => (ErrorKind::Timeout, "the store was too slow"),
        Failure::Redirect => (
            ErrorKind::Redirect,
            "the store's redirect cannot be followed",
        ),
        Failure::Transport => (ErrorKind::Transport, "the store could not be asked"),
    };
    Error::new(kind, message).caused_by(error)
}
