//! Reads what a request asks for, from its method, path, host and query string.

use http::header::{ALLOW, HOST};
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};

use super::choice::CrlChoice;
use super::{Body, reply};
use crate::ParseError;
use crate::cert_store::location::with_query;
use crate::cert_store::{Collection, CrlQuery, Query};

/// A valid request to the store.
#[derive(Debug)]
pub(super) enum Search {
    Certificates(Query),
    Crls(CrlQuery, CrlChoice),
}

impl Search {
    /// Reads `request`. The error is the response that refuses it.
    ///
    /// If `only` is given, that collection is served at every path.
    pub(super) fn of<B>(
        request: &Request<B>,
        only: Option<Collection>,
    ) -> Result<Self, Box<Response<Body>>> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let refusal = reply::text(
                StatusCode::METHOD_NOT_ALLOWED,
                "a store takes only GET and HEAD",
            );
            return Err(
                reply::with_header(refusal, ALLOW, HeaderValue::from_static("GET, HEAD")).into(),
            );
        }
        let Some(collection) = only.or_else(|| well_known_collection(request)) else {
            let reason = "the query URIs are certificates/search.cgi and crls/search.cgi";
            return Err(reply::text(StatusCode::NOT_FOUND, reason).into());
        };

        let form = request.uri().query().unwrap_or_default();
        Self::from_form(collection, form)
            .map_err(|reason| reply::text(StatusCode::BAD_REQUEST, reason).into())
    }

    fn from_form(collection: Collection, form: &str) -> Result<Self, ParseError> {
        let query = Query::from_form(form)?;
        match collection {
            Collection::Certificates => Ok(Self::Certificates(query)),
            Collection::Crls => Ok(Self::Crls(query.try_into()?, CrlChoice::from_form(form)?)),
        }
    }

    /// Whether this asks for one partition of a CA's CRLs.
    pub(super) fn names_partition(&self) -> bool {
        matches!(self, Self::Crls(_, choice) if choice.partition.is_some())
    }

    pub(super) fn collection(&self) -> Collection {
        match self {
            Self::Certificates(_) => Collection::Certificates,
            Self::Crls(..) => Collection::Crls,
        }
    }

    /// The URL of the same search in another store.
    pub(super) fn url_at(&self, query_uri: &Uri) -> String {
        match self {
            Self::Certificates(query) => with_query(query_uri, query),
            Self::Crls(query, choice) => {
                with_query(query_uri, &(*query).into()) + &choice.to_string()
            }
        }
    }
}

/// The collection that a request names by a well-known URI, if its path is one (section 3.2).
fn well_known_collection<B>(request: &Request<B>) -> Option<Collection> {
    match request.uri().path() {
        "/certificates/search.cgi" => Some(Collection::Certificates),
        "/crls/search.cgi" => Some(Collection::Crls),
        "/search.cgi" if is_for_crls_host(request) => Some(Collection::Crls),
        "/search.cgi" => Some(Collection::Certificates),
        _ => None,
    }
}

/// Whether the first label of the request's host is `crls`.
fn is_for_crls_host<B>(request: &Request<B>) -> bool {
    let host_header = || request.headers().get(HOST)?.to_str().ok();
    let host = request
        .uri()
        .host()
        .or_else(host_header)
        .unwrap_or_default();
    let first_label = host.split('.').next().unwrap_or_default();
    first_label.eq_ignore_ascii_case("crls")
}
