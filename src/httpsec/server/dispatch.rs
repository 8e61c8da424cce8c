//! Picks the protocol of a request, by the layer's settings and the request's headers.
//!
//! | The request has | An HTTPsec/1.0 layer | A sealed layer | With `allow_standard` |
//! |---|---|---|---|
//! | An `Httpsec` header | Refuses | Sealed | Sealed |
//! | An HTTPsec/1.0 `Authorization` | HTTPsec/1.0 | Refuses | HTTPsec/1.0 |
//! | Both | HTTPsec/1.0 | Sealed | Sealed |
//! | Neither | Challenges | Challenges | Challenges in both |
//!
//! An optional layer passes a request with neither to the application, in place of the challenge.

use std::sync::Arc;

use http::header::WWW_AUTHENTICATE;
use http::request::Parts;
use http::{Request, Response, StatusCode};

use super::allow_list::AllowList;
use super::application::{Application, ResponseFuture};
use super::settings::Responder;
use super::{Rejection, sealed, standard};
use crate::httpsec::protocol::sealed::{HEADER, Message};
use crate::httpsec::{Body, Error, ErrorKind, Protocol};
use crate::support::headers;

/// Answers one request. Only the application's own error comes out as an error: a refusal is a
/// response.
pub(super) fn respond<A: Application>(
    responder: Arc<Responder>,
    request: Request<Body>,
    application: A,
) -> ResponseFuture<A::Error> {
    let (head, body) = request.into_parts();
    let application = AllowList::new(&responder, application);
    match responder.protocol {
        Protocol::Standard => respond_as_standard_layer(responder, head, body, application),
        Protocol::Sealed => respond_as_sealed_layer(responder, head, body, application),
    }
}

fn respond_as_standard_layer<A: Application>(
    responder: Arc<Responder>,
    head: Parts,
    body: Body,
    application: A,
) -> ResponseFuture<A::Error> {
    if headers::has_rare(&head.headers, &HEADER) && !standard::has_header(&head.headers) {
        let error = Error::new(
            ErrorKind::Unsupported,
            "the request is sealed, and this layer speaks only HTTPsec/1.0",
        );
        return Box::pin(async move { Ok(standard::refuse(&responder, &head, body, error)) });
    }
    standard::respond(responder, head, body, application)
}

fn respond_as_sealed_layer<A: Application>(
    responder: Arc<Responder>,
    head: Parts,
    body: Body,
    application: A,
) -> ResponseFuture<A::Error> {
    // An `Httpsec` header decides alone, even if it is malformed. Such a request is never treated
    // as anonymous.
    if let Some(message) = Message::of(&head.headers) {
        return sealed::respond(responder, message, head, body, application);
    }

    if responder.allows_standard {
        return Box::pin(async move {
            let mut response = standard::respond(responder, head, body, application).await?;
            add_sealed_challenge(&mut response);
            Ok(response)
        });
    }

    if standard::has_header(&head.headers) {
        let error = Error::new(
            ErrorKind::Unsupported,
            "the request is HTTPsec/1.0, which needs `allow_standard` or `--allow-standard`",
        );
        return sealed::respond(responder, Err(error), head, body, application);
    }

    let response = sealed::respond_to_stranger(responder, head, body, application);
    Box::pin(response)
}

/// Makes an HTTPsec/1.0 challenge offer sealed HTTPsec too. Other 401s, such as the answer to an
/// initialization, have no [`Rejection`] and stay as they are.
fn add_sealed_challenge(response: &mut Response<Body>) {
    let is_challenge = response.status() == StatusCode::UNAUTHORIZED
        && response.extensions().get::<Rejection>().is_some();
    if is_challenge {
        response
            .headers_mut()
            .append(WWW_AUTHENTICATE, sealed::CHALLENGE);
    }
}
