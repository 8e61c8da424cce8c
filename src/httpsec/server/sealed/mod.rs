//! The responder of sealed HTTPsec: what it does with each kind of request.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderValue, Request, Response};

use super::application::Application;
use super::rejection;
use super::settings::{Anonymous, Responder};
use crate::httpsec::body::Fault;
use crate::httpsec::protocol::sealed::Message;
use crate::httpsec::{Body, Error, ErrorKind, Protocol};

mod admission;
mod handshake;
mod reply;
mod target;
#[cfg(test)]
mod tests;

pub(super) const CHALLENGE: HeaderValue = HeaderValue::from_static(Protocol::Sealed.scheme());

pub(super) async fn respond<A: Application>(
    responder: Arc<Responder>,
    message: Result<Message, Error>,
    mut head: Parts,
    body: Body,
    application: A,
) -> Result<Response<Body>, A::Error> {
    let body = rejection::lingering(&head, body);
    let admitted = match message {
        Ok(Message::Request(request)) => admission::admit(&responder, request, &mut head).await,
        Ok(Message::Offer(offer)) => {
            drop(application);
            body.discard();
            let answer = Box::pin(handshake::answer(&responder, offer, head)).await;
            return Ok(answer.unwrap_or_else(rejection::bad_initialization));
        }
        Ok(Message::Answer | Message::Response(_)) => {
            Err(Error::malformed("a request cannot hold a response"))
        }
        Err(error) => Err(error),
    };
    let (reply, records) = match admitted {
        Ok(admitted) => admitted,
        Err(error) => return Ok(rejection::with_challenge(CHALLENGE, error)),
    };
    let refuse_body = |error| Ok(rejection::response(rejection::status_of(&error), error));
    let fault = records.is_some().then(Fault::default);
    let body = match body.open(records, &responder.spooler.limits, fault.clone()) {
        Ok(body) => body,
        Err(error) => return refuse_body(error),
    };
    let answer = application.call(Request::from_parts(head, body)).await;
    // The path could otherwise make the application's "bad request" look like its verdict on the real one.
    match fault.as_ref().and_then(Fault::get) {
        Some(error) => refuse_body(error.clone()),
        None => Ok(reply.seal(&responder, answer?, fault)),
    }
}

/// For a request with no header of either protocol.
pub(super) async fn respond_to_stranger<A: Application>(
    responder: Arc<Responder>,
    mut head: Parts,
    body: Body,
    application: A,
) -> Result<Response<Body>, A::Error> {
    if responder.is_optional {
        head.extensions.insert(Anonymous(CHALLENGE));
        return application.call(Request::from_parts(head, body)).await;
    }
    drop(rejection::lingering(&head, body));
    Ok(rejection::with_challenge(
        CHALLENGE,
        Error::new(ErrorKind::Unprotected, "the request has no Httpsec header"),
    ))
}
