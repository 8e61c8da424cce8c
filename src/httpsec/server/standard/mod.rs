//! The responder of HTTPsec/1.0: what it does with each kind of request (section 3.4).

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response};

use super::application::Application;
use super::rejection;
use super::settings::{Anonymous, Responder};
use crate::httpsec::protocol::standard::{Header, Kind, challenge, is_httpsec};
use crate::httpsec::{Body, Dialect, Error, ErrorKind, Identity};
use crate::support::task::{BoxFuture, boxed_slow_path};

mod continuation;
mod dialect;
mod initialization;
mod reply;

use continuation::Resumed;
use initialization::Initialization;
use reply::Reply;

pub(super) fn respond<A: Application>(
    responder: Arc<Responder>,
    mut head: Parts,
    body: Body,
    application: A,
) -> BoxFuture<'static, Result<Response<Body>, A::Error>> {
    // Not an `async fn`, which would hold each argument twice.
    Box::pin(async move {
        match responder.admit(&mut head, body).await {
            Outcome::Answered(response) => Ok(*response),
            Outcome::Initialization(initialization) => {
                drop(application);
                Ok(boxed_slow_path(|| responder.initialize(*initialization)).await)
            }
            Outcome::Anonymous(body) => application.call(Request::from_parts(head, body)).await,
            Outcome::Verified(body, reply) => {
                let response = application.call(Request::from_parts(head, body)).await?;
                Ok(reply.seal(&responder, response).await)
            }
        }
    })
}

/// Whether the request has this protocol's header.
pub(super) fn has_header(headers: &HeaderMap) -> bool {
    headers
        .get_all(AUTHORIZATION)
        .iter()
        .any(|line| is_httpsec(line.as_bytes()))
}

pub(super) fn refuse(
    responder: &Responder,
    head: &Parts,
    body: Body,
    error: Error,
) -> Response<Body> {
    drop(rejection::drain_if_refused(head, body));
    responder.with_identity(head, |identity| {
        rejection::challenge(Dialect::Standard, identity.id(), error)
    })
}

enum Outcome {
    /// The inner service is not to see the request.
    Answered(Box<Response<Body>>),
    /// It has passed the cheap checks.
    Initialization(Box<Initialization>),
    Anonymous(Body),
    Verified(Body, Reply),
}

impl Responder {
    async fn admit(&self, head: &mut Parts, body: Body) -> Outcome {
        let identity = &self.with_identity(head, Identity::clone);
        let refuse = |dialect, error| {
            Outcome::Answered(Box::new(rejection::challenge(
                dialect,
                identity.id(),
                error,
            )))
        };
        // HTTPsec-Java initializes only when challenged, in its own dialect. Ours reads both.
        let plain_dialect = if self.standard.allows_secarta {
            Dialect::Secarta
        } else {
            Dialect::Standard
        };

        let line = take_line(&mut head.headers);
        if self.is_optional && matches!(line, Ok(None)) {
            head.extensions
                .insert(Anonymous(challenge(plain_dialect, identity.id())));
            return Outcome::Anonymous(body);
        }
        let body = rejection::drain_if_refused(head, body);
        let line = match line {
            Ok(Some(line)) => line,
            Ok(None) => {
                return refuse(
                    plain_dialect,
                    Error::new(ErrorKind::Unprotected, "the request has no HTTPsec header"),
                );
            }
            Err(error) => return refuse(plain_dialect, error),
        };
        let header = match Header::parse(line.as_bytes()) {
            Ok(header) => header,
            Err(error) => return refuse(plain_dialect, error),
        };
        let dialect = if self.standard.allows_secarta {
            header.dialect
        } else {
            Dialect::Standard
        };
        match header.kind {
            Kind::Continue => match self.resume(&header, head, body, identity).await {
                Ok(Resumed::Verified(body, reply)) => Outcome::Verified(body, reply),
                Ok(Resumed::Refused(response)) => Outcome::Answered(response),
                Err(error) => refuse(dialect, error),
            },
            Kind::Initialize => match self.check_initialization(&header, head, body, identity) {
                Ok(initialization) => Outcome::Initialization(Box::new(initialization)),
                Err(error) => Outcome::Answered(Box::new(rejection::bad_handshake(error))),
            },
            Kind::Challenge => refuse(dialect, Error::malformed("a request cannot be a challenge")),
        }
    }
}

/// Takes our `Authorization` line out, since it is of no use to the application. Another scheme's
/// stays.
fn take_line(headers: &mut HeaderMap) -> Result<Option<HeaderValue>, Error> {
    let lines = headers.get_all(AUTHORIZATION).into_iter();
    match lines.fold((0, false), |(count, found), line| {
        (count + 1, found || is_httpsec(line.as_bytes()))
    }) {
        (_, false) => Ok(None),
        (1, true) => Ok(headers.remove(AUTHORIZATION)),
        _ => Err(Error::malformed(
            "the request has more than one Authorization header",
        )),
    }
}
