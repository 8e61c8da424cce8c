//! `Peer` as an axum extractor.

use std::convert::Infallible;
use std::fmt;

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use super::extensions::Anonymous;
use super::rejection;
use crate::httpsec::{Error, ErrorKind, Peer};

impl<S: Sync> FromRequestParts<S> for Peer {
    type Rejection = MissingPeer;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, MissingPeer> {
        if let Some(peer) = head.extensions.get::<Peer>() {
            return Ok(peer.clone());
        }
        let anonymous = head.extensions.get::<Anonymous>();
        Err(MissingPeer {
            challenge: anonymous.map(|anonymous| anonymous.challenge.clone()),
        })
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Peer {
    type Rejection = Infallible;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(head.extensions.get().cloned())
    }
}

/// A handler asked for a [`Peer`], and the request has none.
///
/// Behind an [optional](super::HttpsecServerLayer::optional) layer the response is a challenge.
/// With no layer it is 500.
#[derive(Clone, Debug)]
pub struct MissingPeer {
    /// The challenge of the optional layer that let the request through, if there was one.
    challenge: Option<HeaderValue>,
}

impl IntoResponse for MissingPeer {
    fn into_response(self) -> Response {
        let message = self.to_string();
        match self.challenge {
            Some(challenge) => {
                let error = Error::new(ErrorKind::Unprotected, message);
                rejection::challenge(challenge, error).into_response()
            }
            None => (StatusCode::INTERNAL_SERVER_ERROR, message).into_response(),
        }
    }
}

impl fmt::Display for MissingPeer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.challenge {
            Some(_) => "the route needs a peer, and the request has no HTTPsec header",
            None => "the route needs a peer, and no HttpsecServerLayer is around it",
        })
    }
}

impl std::error::Error for MissingPeer {}
