//! What a request asks for.

use http::header::{ALLOW, HOST};
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri};

use super::choice::CrlChoice;
use super::{Body, reply};
use crate::cert_store::location::with_query;
use crate::cert_store::{Collection, CrlQuery, Query};

#[derive(Debug)]
pub(super) enum Search {
    Certificates(Query),
    Crls(CrlQuery, CrlChoice),
}

impl Search {
    pub(super) fn of<B>(
        request: &Request<B>,
        only: Option<Collection>,
    ) -> Result<Self, Box<Response<Body>>> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let refusal = reply::text(
                StatusCode::METHOD_NOT_ALLOWED,
                "a store takes only GET and HEAD",
            );
            return Err(reply::with(refusal, ALLOW, HeaderValue::from_static("GET, HEAD")).into());
        }
        let collection = only.or_else(|| well_known(request)).ok_or_else(|| {
            reply::text(
                StatusCode::NOT_FOUND,
                "the query URIs are certificates/search.cgi and crls/search.cgi",
            )
        })?;
        let form = request.uri().query().unwrap_or_default();
        let search = Query::from_form(form).and_then(|query| match collection {
            Collection::Certificates => Ok(Self::Certificates(query)),
            Collection::Crls => Ok(Self::Crls(query.try_into()?, CrlChoice::from_form(form)?)),
        });
        search.map_err(|reason| reply::text(StatusCode::BAD_REQUEST, reason).into())
    }

    pub(super) fn collection(&self) -> Collection {
        match self {
            Self::Certificates(_) => Collection::Certificates,
            Self::Crls(..) => Collection::Crls,
        }
    }

    /// The URL of the same search in another store.
    pub(super) fn at(&self, query_uri: &Uri) -> String {
        match self {
            Self::Certificates(query) => with_query(query_uri, query),
            Self::Crls(query, choice) => {
                with_query(query_uri, &(*query).into()) + &choice.to_string()
            }
        }
    }
}

/// Section 3.2.
fn well_known<B>(request: &Request<B>) -> Option<Collection> {
    match request.uri().path() {
        "/certificates/search.cgi" => Some(Collection::Certificates),
        "/crls/search.cgi" => Some(Collection::Crls),
        "/search.cgi" => {
            let host = request
                .uri()
                .host()
                .or_else(|| request.headers().get(HOST)?.to_str().ok());
            let label = host
                .and_then(|host| host.split('.').next())
                .unwrap_or_default();
            Some(if label.eq_ignore_ascii_case("crls") {
                Collection::Crls
            } else {
                Collection::Certificates
            })
        }
        _ => None,
    }
}
