//! Sends a local program's request to the upstream through the client layer, and hands back the
//! verified response.

use std::convert::Infallible;
use std::error::Error as _;

use http::header::{EXPECT, LOCATION, WWW_AUTHENTICATE};
use http::uri::Authority;
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_httpsec::httpsec::{Body, Error, ErrorKind, Protocol};
use tower_httpsec::{BoxError, HttpsecClientLayer};

use super::guard::Guard;
use crate::proxy::location::{self, Base};
use crate::proxy::{Failure, Proxy, Transport, Unreachable, headers, plain_text, trailers};
use crate::redirect;
use crate::server::monitor::{Monitor, Refusal};
use crate::terminal::plain;

/// The `httpsec` header of the response that answers a sealed handshake.
const SEALED_ANSWER_MARK: &str = "Ag";

/// What `connect` needs to serve a request. One is shared by every connection, for as long as the
/// process runs.
pub(super) struct Sidecar {
    /// Refuses requests that a web page may have made.
    pub(super) guard: Guard,
    /// Turns a caller's request into one for the upstream.
    pub(super) proxy: Proxy,
    pub(super) layer: HttpsecClientLayer,
    /// Whether the layer may resend any request that has an `Idempotency-Key`.
    pub(super) resends_with_key: bool,
    /// The connections to the upstream, beneath the layer.
    pub(super) transport: Transport,
    pub(super) monitor: &'static Monitor,
}

impl Sidecar {
    /// Answers a caller with the upstream's verified response, or with one that explains a failure.
    pub(super) async fn respond(
        &'static self,
        request: Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        if request.version() < Version::HTTP_11 {
            let cause = "HTTP/1.0 cannot tell a response that was cut from a whole one; use HTTP/1.1 \
                (in nginx, proxy_http_version 1.1)";
            return Ok(failure(
                StatusCode::HTTP_VERSION_NOT_SUPPORTED,
                ErrorKind::InvalidRequest.into(),
                cause,
                Verdict::DidNotRun,
            ));
        }
        let own_name = match self.guard.check(&request) {
            Ok(name) => name,
            Err(reason) => {
                return Ok(failure(
                    StatusCode::FORBIDDEN,
                    Refusal("web-page".into()),
                    reason,
                    Verdict::DidNotRun,
                ));
            }
        };

        let may_be_resent = request.method().is_idempotent()
            || (self.resends_with_key && request.headers().contains_key("idempotency-key"));
        let method = request.method().clone();
        let forwarded = self
            .proxy
            .forward(request.map(Body::new), |mut head, body| {
                // Our own server sends the 100 Continue, when the body is first read.
                head.headers.remove(EXPECT);
                self.layer
                    .layer(self.client())
                    .oneshot(Request::from_parts(head, body))
            });

        Ok(match forwarded.await {
            Ok(response) => self.hand_over(response, &method, own_name.as_ref()),
            Err(Failure::Refused(status, reason)) => failure(
                status,
                ErrorKind::InvalidRequest.into(),
                &reason,
                Verdict::DidNotRun,
            ),
            Err(Failure::Upstream(error)) => explain(error, may_be_resent),
            Err(Failure::TimedOut) => failure(
                StatusCode::GATEWAY_TIMEOUT,
                ErrorKind::Timeout.into(),
                "the upstream took too long",
                Verdict::MayHaveRun,
            ),
        })
    }

    /// The service beneath the layer.
    fn client(
        &'static self,
    ) -> impl Service<Request<Body>, Response = Response<Body>, Error = BoxError, Future: Send>
    + Clone
    + Send {
        service_fn(move |request| self.send(request))
    }

    /// Sends an outer message. Handshakes are counted here, since the layer hides them from
    /// everything above it.
    async fn send(&self, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let response = self.transport.send(request).await?;
        if answers_a_handshake(&response) {
            self.monitor.metrics.count_handshake();
        }
        Ok(response)
    }

    /// Prepares a verified response for the caller, which reached us under `own_name`.
    fn hand_over(
        &self,
        response: Response<Body>,
        method: &Method,
        own_name: Option<&Authority>,
    ) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        headers::remove(&mut head.headers, headers::is_httpsec_field);
        headers::name_peer(&mut head.headers, &head.extensions);

        // Anyone on the path could change the Location, and have the caller repeat its write there.
        if self.layer.protocol() == Protocol::Standard
            && repeats_a_write(head.status, method)
            && head.headers.remove(LOCATION).is_some()
        {
            tracing::warn!(
                status = head.status.as_u16(),
                "dropped the Location of a redirect that would repeat a {method}: \
                 HTTPsec/1.0 does not authenticate it, and --sealed does"
            );
        }

        // A URL with the upstream's own address is pointed at us, or the caller would follow it
        // unprotected.
        let upstream = self.proxy.upstream.base();
        let own = own_name.map(|name| Base {
            scheme: "http",
            authority: name.as_str(),
            prefix: "",
        });
        location::rewrite(&mut head.headers, |url| match upstream.strip(url) {
            Some(rest) => Some(location::join(own, rest)),
            None if upstream.prefix.is_empty() => None,
            None => {
                location::strip_prefix(url, upstream.prefix).map(|rest| location::join(None, rest))
            }
        });
        Response::from_parts(head, trailers::filter(body, headers::is_httpsec_field))
    }
}

/// Whether an outer response is the responder's half of a handshake, in either protocol.
fn answers_a_handshake(response: &Response<Body>) -> bool {
    let headers = response.headers();
    if response.status() == StatusCode::UNAUTHORIZED {
        headers
            .get_all(WWW_AUTHENTICATE)
            .iter()
            .any(|line| line.as_bytes().starts_with(b"httpsec/1.0 initialize"))
    } else {
        headers
            .get(const { HeaderName::from_static("httpsec") })
            .is_some_and(|message| message == SEALED_ANSWER_MARK)
    }
}

/// Whether following the response would send a method other than GET or HEAD (RFC 9110 section
/// 15.4).
fn repeats_a_write(status: StatusCode, method: &Method) -> bool {
    status.is_redirection()
        && !redirect::becomes_get(status, method)
        && !matches!(*method, Method::GET | Method::HEAD)
}

/// What a caller is told about a request that failed, so that it knows whether a retry is safe.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    MayHaveRun,
    DidNotRun,
}

/// The response for an error of the client layer.
fn explain(error: Error, may_be_resent: bool) -> Response<Body> {
    // The layer cannot tell that a connection was never made, but the transport can. That proves
    // nothing about a request that may be resent, since an earlier attempt may have connected.
    let is_unreachable = error
        .source()
        .is_some_and(|source| source.is::<Unreachable>());
    let is_unsent = is_unreachable && !may_be_resent;
    let verdict = if error.may_have_run() && !is_unsent {
        Verdict::MayHaveRun
    } else {
        Verdict::DidNotRun
    };

    let kind = error.kind();
    let status = if kind == ErrorKind::Timeout {
        StatusCode::GATEWAY_TIMEOUT
    } else {
        StatusCode::BAD_GATEWAY
    };
    let cause = plain(&format!("{:#}", anyhow::Error::from(error)));
    failure(status, kind.into(), &cause, verdict)
}

/// Logs a failure, and makes the response that reports it. `refusal` names it to the monitor.
fn failure(status: StatusCode, refusal: Refusal, cause: &str, verdict: Verdict) -> Response<Body> {
    tracing::warn!(
        status = status.as_u16(),
        may_have_run = verdict == Verdict::MayHaveRun,
        "a request failed: {cause}"
    );

    let (sentence, flag) = match verdict {
        Verdict::MayHaveRun => ("the request may have run", "true"),
        Verdict::DidNotRun => ("the request did not run", "false"),
    };
    let mut response = plain_text(status, &format!("{cause}\n{sentence}"));
    response
        .headers_mut()
        .insert("httpsec-may-have-run", HeaderValue::from_static(flag));
    response.extensions_mut().insert(refusal);
    response
}
