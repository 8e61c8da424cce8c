//! The client.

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
/// The stores of a location are asked in turn until one has a match. If none has, and one failed,
/// that is the error. Up to 5 redirects are followed, to any http or https URL.
#[derive(Clone, Debug)]
#[must_use]
pub struct CertStoreClient {
    fetcher: Fetcher,
    location: StoreLocation,
    follows_issuers: bool,
    max_size: usize,
    max_crl_size: usize,
    max_matches: usize,
}

impl CertStoreClient {
    /// Asks the store at `location`, with `client`.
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

    /// The largest reply of CRLs, and the most that one chain's may add up to. The default is 64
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

    /// The certificates that match. None of them is trusted for that.
    pub async fn certificates(&self, query: &Query) -> Result<Vec<Certificate>, Error> {
        let read = |der: Bytes| {
            Certificate::from_der(&der).map(|found| query.matches(&found).then_some(found))
        };
        Ok(self
            .search(Collection::Certificates, query, "", self.max_size, read)
            .await?
            .1)
    }

    /// The complete CRLs that match. Their signatures are not checked here.
    pub async fn crls(&self, query: &CrlQuery) -> Result<Vec<Crl>, Error> {
        Ok(self.search_crls(query, CrlKind::Complete).await?.1)
    }

    /// The delta CRLs that match. Their signatures are not checked here.
    pub async fn delta_crls(&self, query: &CrlQuery) -> Result<Vec<Crl>, Error> {
        let (_, mut found) = self.search_crls(query, CrlKind::Delta).await?;
        // A store that does not know the parameter answers with the complete CRL.
        found.retain(Crl::is_delta);
        Ok(found)
    }

    async fn search_crls(
        &self,
        query: &CrlQuery,
        kind: CrlKind,
    ) -> Result<(Option<&Uri>, Vec<Crl>), Error> {
        let read = |der| Crl::from_der(der).map(|found| query.matches(&found).then_some(found));
        self.search(
            Collection::Crls,
            &(*query).into(),
            kind.to_form(),
            self.max_crl_size,
            read,
        )
        .await
    }

    /// The first store with a match, and its matches. `read` gives `None` for a result that does
    /// not match.
    async fn search<T>(
        &self,
        collection: Collection,
        query: &Query,
        parameters: &str,
        max_size: usize,
        read: impl Fn(Bytes) -> Result<Option<T>, pki::Error>,
    ) -> Result<(Option<&Uri>, Vec<T>), Error> {
        let mut outcome = None;
        for store in self.location.query_uris(collection) {
            let fail = |kind, what: &dyn std::fmt::Display| {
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
            let check = |der: Bytes| match read(der.clone()) {
                // As EJBCA answers an attribute that it does not know.
                Err(_) if der.trim_ascii_start().starts_with(b"<") => Err(fail(
                    ErrorKind::Malformed,
                    &"is a web page; check the URL, and that the store knows the attribute",
                )),
                Ok(found) => found
                    .ok_or_else(|| fail(ErrorKind::Mismatch, &"has a result that does not match")),
                Err(cause) => Err(fail(ErrorKind::Malformed, &"is damaged").caused_by(cause)),
            };
            let parts = self
                .ask(with_query(store, query) + parameters, max_size)
                .await;
            match parts
                .and_then(|parts| parts.into_iter().map(check).collect::<Result<Vec<_>, _>>())
            {
                Ok(found) if !found.is_empty() => return Ok((Some(store), found)),
                // A failure must not pass for "there is none".
                result => outcome = outcome.filter(Result::is_err).or(Some(result)),
            }
        }
        let nowhere = || {
            Error::new(
                ErrorKind::NoLocation,
                format_args!("no store of {} is known", collection.name()),
            )
        };
        outcome
            .unwrap_or_else(|| Err(nowhere()))
            .map(|none| (None, none))
    }

    async fn ask(&self, url: String, max_size: usize) -> Result<Vec<Bytes>, Error> {
        let too_long = |_| Error::new(ErrorKind::TooLarge, "the query is too long for a URL");
        match self
            .fetcher
            .get(&url.parse().map_err(too_long)?, max_size, |_| true)
            .await
        {
            Ok(response) => reply::parts(response, self.max_matches),
            // EJBCA's answer is 204.
            Err(error)
                if matches!(
                    error.kind(),
                    Failure::Status(StatusCode::NOT_FOUND | StatusCode::NO_CONTENT)
                ) =>
            {
                Ok(Vec::new())
            }
            Err(error) => Err(fetch_error(error)),
        }
    }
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
