//! Passes verified requests to the application.

use std::convert::Infallible;

use anyhow::{Result, ensure};
use http::header::VIA;
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use tower_httpsec::httpsec::{Body, Protocol};
use tower_httpsec::{BoxError, Peer};

use super::Args;
use super::called_url::{CalledUrl, Publication};
use super::forwarding::ForwardingArgs;
use super::reuse::ReuseArgs;
use crate::proxy::location::{self, Base};
use crate::proxy::{Failure, Proxy, Senders, Transport, headers, plain_text};
use crate::server::monitor;

/// The application behind the gateway, as the innermost service of the gateway's stack.
///
/// It never fails. An upstream that is down or slow becomes a 502 or 504, which the server layer
/// protects like any other response.
pub(super) struct Application {
    /// Cleans each message, and limits the wait for a response.
    proxy: Proxy,
    /// Holds the connections to the application.
    transport: Transport,
    forwarding: ForwardingArgs,
    reuse: ReuseArgs,
    publication: Publication,
    /// Whether requests get `Httpsec-Protocol`. They do if the gateway takes both protocols.
    names_protocol: bool,
}

impl Application {
    pub(super) fn new(args: &Args, senders: Senders) -> Result<Self> {
        ensure!(
            !(args.forwarding.preserve_host && args.upstream.upstream.is_httpsy()),
            "--preserve-host cannot rename an HTTPSY upstream; use --forwarded-headers"
        );
        Ok(Self {
            proxy: Proxy::new(&args.upstream, args.forwarding.reserved(), senders),
            transport: Transport::to_application(&args.upstream)?,
            forwarding: args.forwarding,
            reuse: args.reuse,
            publication: args.httpsec.publication()?,
            names_protocol: args.httpsec.allow_standard,
        })
    }

    /// Sends a request to the application, and returns the response for the peer.
    pub(super) async fn respond(
        &self,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, Infallible> {
        monitor::note_peer(request.extensions());

        // These are read first, since the proxy replaces the request's URL and version.
        let called = CalledUrl::take_from(&mut request);
        let via = via(request.version());

        let mut origin = None;
        if self.forwarding.is_on() {
            origin = called.origin();
            if origin.is_none() {
                let reason = "the request has no valid host";
                return Ok(plain_text(StatusCode::BAD_REQUEST, reason));
            }
        }

        let forwarded = self.proxy.forward(request, |mut head, body| {
            self.add_headers(&mut head, via, origin);
            self.reuse.apply(&mut head, &body);
            self.transport.send(Request::from_parts(head, body))
        });
        let mut response = match forwarded.await {
            Ok(response) => response,
            Err(failure) => return Ok(failure_response(failure)),
        };

        location::rewrite(response.headers_mut(), |url| self.peers_url(url, &called));
        Ok(response)
    }

    /// Adds the headers that the gateway vouches for. The proxy has removed any forged ones.
    fn add_headers(&self, head: &mut Parts, via: HeaderValue, origin: Option<Base<'_>>) {
        headers::name_peer(&mut head.headers, &head.extensions);
        head.headers.append(VIA, via);
        if self.names_protocol {
            let name = match head.extensions.get().map(Peer::protocol) {
                Some(Protocol::Sealed) => "sealed",
                _ => "1.0",
            };
            head.headers
                .insert("httpsec-protocol", HeaderValue::from_static(name));
        }
        if let Some(origin) = origin {
            self.forwarding.apply(head, origin);
        }
    }

    /// Translates a URL in the application's response into the one that the peer must call. It
    /// returns `None` for a URL that does not point at the application.
    fn peers_url(&self, url: &str, called: &CalledUrl) -> Option<String> {
        let upstream = self.proxy.upstream.base();
        let mut path = upstream.strip(url);

        // An application that is given the peer's `Host` builds its URLs on that name.
        if path.is_none() && self.forwarding.preserve_host {
            let renamed = Base {
                authority: called.origin()?.authority,
                ..upstream
            };
            path = renamed.strip(url);
        }

        called.url_of(path?, &self.publication)
    }
}

/// The gateway's own response to a request that the application did not answer.
fn failure_response(failure: Failure<BoxError>) -> Response<Body> {
    match failure {
        Failure::Refused(status, reason) => plain_text(status, &reason),
        Failure::Upstream(error) => {
            tracing::warn!(
                "the application failed: {:#}",
                anyhow::Error::from_boxed(error)
            );
            plain_text(
                StatusCode::BAD_GATEWAY,
                "the application could not be reached",
            )
        }
        Failure::TimedOut => {
            plain_text(StatusCode::GATEWAY_TIMEOUT, "the application took too long")
        }
    }
}

/// The gateway's entry in `Via`, which names the version that it received (RFC 9110 section 7.6.3).
fn via(received: Version) -> HeaderValue {
    match received {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 httpsec") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 httpsec") },
        _ => const { HeaderValue::from_static("1.1 httpsec") },
    }
}
