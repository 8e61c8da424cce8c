//! The responder of sealed HTTPsec, which `docs/sealed.md` specifies.
//! [`protocol::sealed`](crate::httpsec::protocol::sealed) has a diagram of the messages.
//!
//! A request's `Httpsec` header holds one of two messages. An offer starts a handshake, which
//! `handshake` answers with a token. A sealed request names that token, and `call` takes it from
//! there to the application and back, with the help of:
//!
//! - `admission`, which opens the head and makes every check before the application runs;
//! - `target`, which compares the inner method and URL with the outer ones;
//! - `uploads`, which tracks streaming bodies so that replacing their token can fail them;
//! - `reply`, which seals the response.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderValue, Request, Response};

use super::application::{Application, ResponseFuture};
use super::extensions::Anonymous;
use super::rejection;
use super::settings::Responder;
use crate::httpsec::protocol::sealed::Message;
use crate::httpsec::{Body, Error, ErrorKind, Protocol};
use crate::support::task::boxed_slow_path;

mod admission;
mod call;
mod handshake;
mod reply;
mod target;
#[cfg(test)]
mod tests;
mod uploads;

pub(super) use uploads::Uploads;

/// The `WWW-Authenticate` value of a 401, which asks the requester for a new handshake.
pub(super) const CHALLENGE: HeaderValue = HeaderValue::from_static(Protocol::Sealed.scheme());

/// Answers a request by the `message` in its header, or refuses it if that is an error.
///
/// Only a sealed request needs the application. For any other it is dropped at once, so that a
/// handshake holds no place under the inner service's limits.
pub(super) fn respond<A: Application>(
    responder: Arc<Responder>,
    message: Result<Message, Error>,
    head: Parts,
    body: Body,
    application: A,
) -> ResponseFuture<A::Error> {
    let body = rejection::drain_when_dropped(&head, body);
    match message {
        Ok(Message::Request(request)) => {
            Box::pin(call::respond(responder, request, head, body, application))
        }
        Ok(Message::Offer(offer)) => boxed_slow_path(move || async move {
            body.discard();
            let answer = handshake::answer(&responder, offer, head).await;
            Ok(answer.unwrap_or_else(rejection::bad_handshake))
        }),
        Ok(Message::Answer | Message::Response(_)) => {
            refuse(body, Error::malformed("a request cannot hold a response"))
        }
        Err(error) => refuse(body, error),
    }
}

/// Answers a request that has no header of either protocol.
pub(super) async fn respond_to_stranger<A: Application>(
    responder: Arc<Responder>,
    mut head: Parts,
    body: Body,
    application: A,
) -> Result<Response<Body>, A::Error> {
    if responder.is_optional {
        head.extensions.insert(Anonymous {
            challenge: CHALLENGE,
        });
        return application.call(Request::from_parts(head, body)).await;
    }

    drop(rejection::drain_when_dropped(&head, body));
    let error = Error::new(ErrorKind::Unprotected, "the request has no Httpsec header");
    Ok(rejection::challenge(CHALLENGE, error))
}

fn refuse<E: 'static>(body: Body, error: Error) -> ResponseFuture<E> {
    Box::pin(async move {
        drop(body);
        Ok(rejection::challenge(CHALLENGE, error))
    })
}
