//! Picks the protocol of a request.

use std::sync::Arc;

use http::header::WWW_AUTHENTICATE;
use http::{Request, Response, StatusCode};

use super::allow_list::AllowList;
use super::application::Application;
use super::settings::Responder;
use super::{Rejection, sealed, standard};
use crate::httpsec::protocol::sealed::{HEADER, Message};
use crate::httpsec::{Body, Error, ErrorKind, Protocol};
use crate::support::task::BoxFuture;

pub(super) fn respond<A: Application>(
    responder: Arc<Responder>,
    request: Request<Body>,
    application: A,
) -> BoxFuture<'static, Result<Response<Body>, A::Error>> {
    let (head, body) = request.into_parts();
    let application = AllowList::new(&responder, application);
    let other = |message| Error::new(ErrorKind::Unsupported, message);
    if responder.protocol == Protocol::Standard {
        if head.headers.contains_key(HEADER) && !standard::has_header(&head.headers) {
            let error = other("the request is sealed, and this layer speaks only HTTPsec/1.0");
            return Box::pin(async move { Ok(standard::refuse(&responder, &head, body, error)) });
        }
        return standard::respond(responder, head, body, application);
    }
    match Message::of(&head.headers) {
        Some(message) => sealed::respond(responder, message, head, body, application),
        None if responder.allows_standard => Box::pin(async move {
            let mut response = standard::respond(responder, head, body, application).await?;
            if response.status() == StatusCode::UNAUTHORIZED
                && response.extensions().get::<Rejection>().is_some()
            {
                response
                    .headers_mut()
                    .append(WWW_AUTHENTICATE, sealed::CHALLENGE);
            }
            Ok(response)
        }),
        None if standard::has_header(&head.headers) => {
            let error = other(
                "the request is HTTPsec/1.0, which needs `allow_standard` or `--allow-standard`",
            );
            sealed::respond(responder, Err(error), head, body, application)
        }
        None => Box::pin(sealed::respond_to_stranger(
            responder,
            head,
            body,
            application,
        )),
    }
}
