//! Sends a local program's request on, protected.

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

pub(super) struct Sidecar {
    pub(super) guard: Guard,
    pub(super) proxy: Proxy,
    pub(super) layer: HttpsecClientLayer,
    pub(super) resends_with_key: bool,
    pub(super) transport: Transport,
    pub(super) monitor: &'static Monitor,
}

impl Sidecar {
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
                false,
            ));
        }
        let own_name = match self.guard.check(&request) {
            Ok(name) => name,
            Err(reason) => {
                return Ok(failure(
                    StatusCode::FORBIDDEN,
                    Refusal("web-page".into()),
                    reason,
                    false,
                ));
            }
        };
        let may_be_resent = request.method().is_idempotent()
            || (self.resends_with_key && request.headers().contains_key("idempotency-key"));
        let method = request.method().clone();
        let forwarded = self
            .proxy
            .forward(request.map(Body::new), |mut head, body| {
                // Our server meets it, when the body is first read.
                head.headers.remove(EXPECT);
                self.layer
                    .layer(self.client())
                    .oneshot(Request::from_parts(head, body))
            });
        Ok(match forwarded.await {
            Ok(response) => self.hand_over(response, &method, own_name.as_deref()),
            Err(Failure::Refused(status, reason)) => {
                failure(status, ErrorKind::InvalidRequest.into(), &reason, false)
            }
            Err(Failure::Upstream(error)) => explain(error, may_be_resent),
            Err(Failure::TimedOut) => failure(
                StatusCode::GATEWAY_TIMEOUT,
                ErrorKind::Timeout.into(),
                "the upstream took too long",
                true,
            ),
        })
    }

    /// What lies beneath the layer.
    fn client(
        &'static self,
    ) -> impl Service<Request<Body>, Response = Response<Body>, Error = BoxError, Future: Send>
    + Clone
    + Send {
        service_fn(move |request| self.send(request))
    }

    /// Only here are the handshakes seen.
    async fn send(&self, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let response = self.transport.send(request).await?;
        let is_initialization =
            |line: &HeaderValue| line.as_bytes().starts_with(b"httpsec/1.0 initialize");
        let is_answer = match response.status() {
            StatusCode::UNAUTHORIZED => response
                .headers()
                .get_all(WWW_AUTHENTICATE)
                .iter()
                .any(is_initialization),
            _ => response
                .headers()
                .get(const { HeaderName::from_static("httpsec") })
                .is_some_and(|message| message == "Ag"),
        };
        if is_answer {
            self.monitor.metrics.count_handshake();
        }
        Ok(response)
    }

    fn hand_over(
        &self,
        response: Response<Body>,
        method: &Method,
        own_name: Option<&Authority>,
    ) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        headers::remove(&mut head.headers, headers::is_ours);
        headers::name_peer(&mut head.headers, &head.extensions);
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
        // The caller would follow the upstream's own address unprotected.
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
        Response::from_parts(head, trailers::filter(body, headers::is_ours))
    }
}

/// Whether following the response would send a method other than GET or HEAD (RFC 9110 section
/// 15.4).
fn repeats_a_write(status: StatusCode, method: &Method) -> bool {
    status.is_redirection()
        && !redirect::becomes_get(status, method)
        && !matches!(*method, Method::GET | Method::HEAD)
}

fn explain(error: Error, may_be_resent: bool) -> Response<Body> {
    // The layer cannot tell a connection that was never made. An earlier send may have had one,
    // though.
    let is_unsent = !may_be_resent
        && error
            .source()
            .is_some_and(|source| source.is::<Unreachable>());
    let (kind, may_have_run) = (error.kind(), error.may_have_run() && !is_unsent);
    let status = if kind == ErrorKind::Timeout {
        StatusCode::GATEWAY_TIMEOUT
    } else {
        StatusCode::BAD_GATEWAY
    };
    failure(
        status,
        kind.into(),
        &crate::terminal::plain(&format!("{:#}", anyhow::Error::from(error))),
        may_have_run,
    )
}

fn failure(
    status: StatusCode,
    refusal: Refusal,
    cause: &str,
    may_have_run: bool,
) -> Response<Body> {
    tracing::warn!(
        status = status.as_u16(),
        may_have_run,
        "a request failed: {cause}"
    );
    let (verdict, flag) = match may_have_run {
        true => ("the request may have run", "true"),
        false => ("the request did not run", "false"),
    };
    let mut response = plain_text(status, &format!("{cause}\n{verdict}"));
    response
        .headers_mut()
        .insert("httpsec-may-have-run", HeaderValue::from_static(flag));
    response.extensions_mut().insert(refusal);
    response
}
