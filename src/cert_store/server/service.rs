//! The service itself: its settings, and the status that each outcome of a search gets.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::{LOCATION, RETRY_AFTER};
use http::{HeaderValue, Method, Request, Response, StatusCode};

use super::route::Search;
use super::{Body, reply};
use crate::BoxError;
use crate::cert_store::{CertStore, Collection, MAX_MATCHES, StoreLocation};
use crate::error::Causes;
use crate::support::task::{BoxFuture, opaque_future, within};

/// Answers searches for certificates and CRLs from a [`CertStore`]. Nothing can be written through
/// it.
///
/// It serves `/certificates/search.cgi` and `/crls/search.cgi`, and `/search.cgi`, which is for
/// CRLs on a host that starts with `crls.` and for certificates on any other. It is a tower service
/// and a hyper service.
#[derive(Clone)]
#[must_use]
pub struct CertStoreService(Arc<Settings>);

#[derive(Clone)]
struct Settings {
    store: Arc<dyn DynStore>,
    /// The collection to serve at every path. With `None`, the well-known URIs are served.
    only: Option<Collection>,
    /// Where a query with no match is redirected. Only the first query URI of each collection is
    /// used.
    redirect_to: StoreLocation,
    max_matches: usize,
    timeout: Duration,
}

impl CertStoreService {
    /// Serves what is in `store`.
    pub fn new(store: impl CertStore) -> Self {
        Self(Arc::new(Settings {
            store: Arc::new(store),
            only: None,
            redirect_to: StoreLocation::default(),
            max_matches: MAX_MATCHES,
            timeout: Duration::from_secs(10),
        }))
    }

    /// Serves one collection at every path, for a query URI of your own.
    pub fn only(self, collection: Collection) -> Self {
        self.with(|settings| settings.only = Some(collection))
    }

    /// Redirects the queries that have no match here to `other`. With an empty store, every query
    /// is redirected.
    pub fn redirect_to(self, other: StoreLocation) -> Self {
        self.with(|settings| settings.redirect_to = other)
    }

    /// The most results that a query may have. A query with more gets 422, and none of its results.
    /// The default is 1,000.
    pub fn max_matches(self, matches: usize) -> Self {
        self.with(|settings| settings.max_matches = matches)
    }

    /// How long the store may take before the answer is 503. The default is 10 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.timeout = timeout)
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    fn respond<B>(&self, request: &Request<B>) -> StoreFuture {
        let search = Search::of(request, self.0.only);
        let is_head = request.method() == Method::HEAD;
        let settings = self.0.clone();

        StoreFuture(Box::pin(async move {
            let mut response = match search {
                Ok(search) => settings.answer(search).await,
                Err(refusal) => *refusal,
            };
            if is_head {
                *response.body_mut() = Body::default();
            }
            Ok(response)
        }))
    }
}

impl Settings {
    async fn answer(&self, search: Search) -> Response<Body> {
        let limit = self.max_matches;
        // Asking for one more than the limit shows whether the query is over it.
        let lookup = self.store.find(&search, limit.saturating_add(1));
        match within(self.timeout, lookup).await {
            Ok(matches) if matches.is_empty() => self.miss(search),
            Ok(matches) if matches.len() > limit => reply::text(
                StatusCode::UNPROCESSABLE_ENTITY,
                format_args!("the query has over {limit} matches; use a narrower attribute"),
            ),
            Ok(matches) => reply::found(search.collection(), matches),
            Err(error) => {
                tracing::warn!(reason = %Causes(&*error), "the certificate store failed");
                let response =
                    reply::text(StatusCode::SERVICE_UNAVAILABLE, "the store is unavailable");
                reply::with_header(response, RETRY_AFTER, HeaderValue::from_static("1"))
            }
        }
    }

    /// The response to a search that found nothing.
    fn miss(&self, search: Search) -> Response<Body> {
        if let Some(other) = self.redirect_to.query_uris(search.collection()).next()
            && let Ok(location) = HeaderValue::try_from(search.url_at(other))
        {
            let response = reply::text(StatusCode::FOUND, "ask the other store");
            return reply::with_header(response, LOCATION, location);
        }

        // The partition's CRL may be here under a distribution point that does not name it. A 404
        // would wrongly say that there is no such CRL.
        if search.names_partition() {
            return reply::text(
                StatusCode::BAD_REQUEST,
                "no CRL here names that partition in its distribution point; leave it out, to get them all",
            );
        }
        reply::text(StatusCode::NOT_FOUND, "nothing matches")
    }
}

impl<B> tower::Service<Request<B>> for CertStoreService {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = StoreFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> StoreFuture {
        self.respond(&request)
    }
}

impl<B> hyper::service::Service<Request<B>> for CertStoreService {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = StoreFuture;

    fn call(&self, request: Request<B>) -> StoreFuture {
        self.respond(&request)
    }
}

opaque_future! {
    /// The response future of [`CertStoreService`].
    StoreFuture, Result<Response<Body>, Infallible>
}

impl fmt::Debug for CertStoreService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CertStoreService")
            .field("max_matches", &self.0.max_matches)
            .finish_non_exhaustive()
    }
}

/// A [`CertStore`] as a trait object, so that the service needs no type parameter.
trait DynStore: Send + Sync {
    /// The DER of the matches. An `sKIDHash` that finds nothing is tried again as EJBCA reads it.
    fn find<'a>(
        &'a self,
        search: &'a Search,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Bytes>, BoxError>>;
}

impl<S: CertStore> DynStore for S {
    fn find<'a>(
        &'a self,
        search: &'a Search,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Bytes>, BoxError>> {
        match search {
            Search::Certificates(query) => Box::pin(async move {
                let mut found = self.certificates(query, limit).await?;
                if found.is_empty()
                    && let Some(other) = query.as_bare_key_id()
                {
                    found = self.certificates(&other, limit).await?;
                }
                Ok(found)
            }),
            Search::Crls(query, choice) => Box::pin(async move {
                let mut found = choice.find(self, query, limit).await?;
                if found.is_empty()
                    && let Some(other) = query.as_bare_key_id()
                {
                    found = choice.find(self, &other, limit).await?;
                }
                Ok(found.iter().map(|crl| crl.bytes().clone()).collect())
            }),
        }
    }
}
