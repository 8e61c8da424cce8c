//! One sealed call, from the outer request to the outer response.

use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};

use super::CHALLENGE;
use super::admission::{self, Admitted};
use crate::httpsec::body::sealed::Fault;
use crate::httpsec::protocol::sealed::{RecordReader, SealedRequest};
use crate::httpsec::server::application::Application;
use crate::httpsec::server::rejection;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::trust::Approval;
use crate::httpsec::{Body, BodyLimits, Error};
use crate::support::task::boxed_slow_path;

/// Admits a sealed request, opens its body, calls the application and seals the response.
///
/// `request` is the content of the `Httpsec` header, and `head` and `body` are the outer ones.
///
/// A request that is not admitted has not run, and gets a challenge. Once it is admitted it may
/// run, so a later failure gets a status that does not invite the requester to send it again.
pub(super) async fn respond<A: Application>(
    responder: Arc<Responder>,
    request: SealedRequest,
    mut head: Parts,
    body: Body,
    application: A,
) -> Result<Response<Body>, A::Error> {
    let Admitted {
        reply,
        records,
        fault,
        upload,
    } = match admission::admit(&responder, request, &mut head, &body).await {
        Ok(admitted) => admitted,
        Err(error) => return Ok(rejection::challenge(CHALLENGE, error)),
    };

    let limits = &responder.body_limits;
    let body = match open_body(body, records, limits, &reply.approval, fault.clone()).await {
        Ok(body) => body,
        Err(error) => return Ok(rejection::cut(error)),
    };

    // The application's error need not be `Send`, so this block ends it before the next await.
    let response = {
        let result = application.call(Request::from_parts(head, body)).await;

        // Replacing a token fails only the bodies of requests that have no response yet.
        drop(upload);

        // If the body has failed, the application's response is discarded. Someone on the path
        // could otherwise damage the body, and pass off the application's "bad request" as its
        // verdict on the real request.
        if let Some(error) = fault.as_ref().and_then(Fault::get) {
            return Ok(rejection::cut(error.clone()));
        }
        result?
    };

    // The peer may have lost its trust while the application ran.
    if let Err(reason) = reply.approval.confirm().await {
        return Ok(rejection::cut(reason));
    }
    Ok(reply.seal(&responder, response, fault))
}

/// Turns the outer body into the one that the application reads, which opens each record as it
/// comes.
async fn open_body(
    outer: Body,
    records: Option<RecordReader>,
    limits: &BodyLimits,
    approval: &Approval,
    fault: Option<Fault>,
) -> Result<Body, Error> {
    let body = outer.open(records, limits, approval, fault)?;

    // No application reads a body whose length is 0, so it would never see an error in its records.
    if body.is_said_to_be_empty() {
        return boxed_slow_path(|| body.check_empty()).await;
    }
    Ok(body)
}
