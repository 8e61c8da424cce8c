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
use crate::support::task::{BoxFuture, boxed_slow_path};

mod admission;
mod handshake;
mod reply;
mod target;
#[cfg(test)]
mod tests;
mod uploads;

use admission::Admitted;
pub(super) use uploads::Uploads;

pub(super) const CHALLENGE: HeaderValue = HeaderValue::from_static(Protocol::Sealed.scheme());

pub(super) fn respond<A: Application>(
    responder: Arc<Responder>,
    message: Result<Message, Error>,
    mut head: Parts,
    body: Body,
    application: A,
) -> BoxFuture<'static, Result<Response<Body>, A::Error>> {
    let body = rejection::drain_if_refused(&head, body);
    let refuse = |error| Ok(rejection::with_challenge(CHALLENGE, error));
    let request = match message {
        Ok(Message::Request(request)) => request,
        Ok(Message::Offer(offer)) => {
            return boxed_slow_path(move || async move {
                body.discard();
                Ok(handshake::answer(&responder, offer, head)
                    .await
                    .unwrap_or_else(rejection::bad_handshake))
            });
        }
        other => {
            let error = other
                .err()
                .unwrap_or_else(|| Error::malformed("a request cannot hold a response"));
            return Box::pin(async move {
                drop(body);
                refuse(error)
            });
        }
    };
    // Not an `async fn`, which would hold each argument twice.
    Box::pin(async move {
        let Admitted {
            reply,
            records,
            fault,
            listing,
        } = match admission::admit(&responder, request, &mut head, &body).await {
            Ok(admitted) => admitted,
            Err(error) => return refuse(error),
        };
        let mut opened = body.open(
            records,
            &responder.body_limits,
            &reply.approval,
            fault.clone(),
        );
        if let Ok(body) = &mut opened
            && body.is_said_to_be_empty()
        {
            opened = boxed_slow_path(|| std::mem::take(body).check_empty()).await;
        }
        let body = match opened {
            Ok(body) => body,
            Err(error) => return Ok(rejection::cut(error)),
        };
        // The application's error need not be `Send`, so it must be gone before the next await.
        let response = {
            let answer = application.call(Request::from_parts(head, body)).await;
            // The request is answered now, so replacing its token no longer fails its body.
            drop(listing);
            // The path could otherwise make the application's "bad request" look like its verdict
            // on the real one.
            if let Some(error) = fault.as_ref().and_then(Fault::get) {
                return Ok(rejection::cut(error.clone()));
            }
            answer?
        };
        match reply.approval.confirm().await {
            Ok(()) => Ok(reply.seal(&responder, response, fault)),
            Err(reason) => Ok(rejection::cut(reason)),
        }
    })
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
    drop(rejection::drain_if_refused(&head, body));
    Ok(rejection::with_challenge(
        CHALLENGE,
        Error::new(ErrorKind::Unprotected, "the request has no Httpsec header"),
    ))
}
