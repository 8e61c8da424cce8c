//! `Secured` as an axum extractor.

use std::convert::Infallible;
use std::fmt;

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::request::Parts;

use super::{Secured, upgrade};

impl<S: Sync> FromRequestParts<S> for Secured {
    type Rejection = MissingTls;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, MissingTls> {
        head.extensions.get().cloned().ok_or(MissingTls)
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Secured {
    type Rejection = Infallible;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(head.extensions.get().cloned())
    }
}

/// A handler asked for [`Secured`], and the request came in cleartext. The response is 426.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MissingTls;

impl IntoResponse for MissingTls {
    fn into_response(self) -> Response {
        upgrade::required().map(Into::into)
    }
}

impl fmt::Display for MissingTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the route needs TLS, and the request came in cleartext")
    }
}

impl std::error::Error for MissingTls {}
