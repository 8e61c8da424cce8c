//! The responder of HTTPsec/1.0. Section numbers are those of its specification.
//!
//! A request's `Authorization` header makes it one of two kinds (section 3.4). An initialization
//! is a handshake, which `initialization` answers with a token. A continuation names that token:
//! `continuation` verifies it, the application answers it, and `reply` protects the response.
//! Any other request gets a challenge.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response};

use super::application::{Application, ResponseFuture};
use super::extensions::Anonymous;
use super::rejection;
use super::settings::Responder;
use crate::httpsec::protocol::standard::{Header, Kind, challenge, is_httpsec};
use crate::httpsec::{Body, Dialect, Error, ErrorKind, Identity};
use crate::support::task::boxed_slow_path;

mod continuation;
mod date;
mod dialect;
mod initialization;
mod reply;

use initialization::Initialization;
use reply::Reply;

/// Answers a request, whether or not it has this protocol's header.
pub(super) fn respond<A: Application>(
    responder: Arc<Responder>,
    mut head: Parts,
    body: Body,
    application: A,
) -> ResponseFuture<A::Error> {
    // Not an `async fn`, which would hold each argument twice.
    Box::pin(async move {
        match admit(&responder, &mut head, body).await {
            Admission::Refused(response) => Ok(*response),
            Admission::Initialization(initialization) => {
                // A handshake may wait for long, and must hold no place under the application's limits.
                drop(application);
                let answer = boxed_slow_path(|| initialization.answer(&responder)).await;
                Ok(answer.unwrap_or_else(rejection::bad_handshake))
            }
            Admission::Anonymous(body) => application.call(Request::from_parts(head, body)).await,
            Admission::Verified { body, reply } => {
                let response = application.call(Request::from_parts(head, body)).await?;
                Ok(reply.protect(&responder, response).await)
            }
        }
    })
}

/// Whether the request has an `Authorization` line of this protocol.
pub(super) fn has_header(headers: &HeaderMap) -> bool {
    headers
        .get_all(AUTHORIZATION)
        .iter()
        .any(|line| is_httpsec(line.as_bytes()))
}

/// Challenges a request that is not to be looked at any further.
pub(super) fn refuse(
    responder: &Responder,
    head: &Parts,
    body: Body,
    error: Error,
) -> Response<Body> {
    drop(rejection::drain_when_dropped(head, body));
    responder.with_identity(head, |identity| {
        rejection::challenge(challenge(Dialect::Standard, identity.id()), error)
    })
}

/// What is to be done with a request, once it has been checked.
enum Admission {
    /// This response goes back, and the application does not see the request.
    Refused(Box<Response<Body>>),
    /// The request is a handshake that has passed the cheap checks.
    Initialization(Box<Initialization>),
    /// The request has no header, and the layer is optional.
    Anonymous(Body),
    /// The request is a valid continuation, with this plain body.
    Verified { body: Body, reply: Box<Reply> },
}

/// Reads the request's header and makes the checks of its kind. If the application is to get the
/// request, `head` is left as the application should see it.
async fn admit(responder: &Responder, head: &mut Parts, body: Body) -> Admission {
    let settings = &responder.standard;
    let identity = &responder.with_identity(head, Identity::clone);
    let default_dialect = dialect::for_strangers(settings);
    let refuse = |dialect, error| {
        let response = rejection::challenge(challenge(dialect, identity.id()), error);
        Admission::Refused(Box::new(response))
    };

    let line = take_line(&mut head.headers);
    if responder.is_optional && matches!(line, Ok(None)) {
        head.extensions.insert(Anonymous {
            challenge: challenge(default_dialect, identity.id()),
        });
        return Admission::Anonymous(body);
    }

    let body = rejection::drain_when_dropped(head, body);
    let line = match line {
        Ok(Some(line)) => line,
        Ok(None) => {
            let error = Error::new(ErrorKind::Unprotected, "the request has no HTTPsec header");
            return refuse(default_dialect, error);
        }
        Err(error) => return refuse(default_dialect, error),
    };
    let header = match Header::parse(line.as_bytes()) {
        Ok(header) => header,
        Err(error) => return refuse(default_dialect, error),
    };

    let dialect = dialect::in_reply_to(settings, header.dialect);
    match header.kind {
        Kind::Continue => continuation::admit(responder, &header, head, body, identity)
            .await
            .unwrap_or_else(|error| refuse(dialect, error)),
        Kind::Initialize => match Initialization::check(responder, &header, head, body, identity) {
            Ok(initialization) => Admission::Initialization(Box::new(initialization)),
            Err(error) => Admission::Refused(Box::new(rejection::bad_handshake(error))),
        },
        Kind::Challenge => refuse(dialect, Error::malformed("a request cannot be a challenge")),
    }
}

/// Takes this protocol's `Authorization` line out of `headers`, since it is of no use to the
/// application. It must be the only line. If there is no such line, those of other schemes stay.
fn take_line(headers: &mut HeaderMap) -> Result<Option<HeaderValue>, Error> {
    let lines = headers.get_all(AUTHORIZATION);
    if !lines.iter().any(|line| is_httpsec(line.as_bytes())) {
        return Ok(None);
    }
    if lines.iter().count() > 1 {
        return Err(Error::malformed(
            "the request has more than one Authorization header",
        ));
    }
    Ok(headers.remove(AUTHORIZATION))
}
