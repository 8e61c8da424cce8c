//! Passes verified requests to the application.

use std::convert::Infallible;

use anyhow::{Result, ensure};
use http::header::VIA;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use tower_httpsec::Peer;
use tower_httpsec::httpsec::{Body, Protocol};

use super::Args;
use super::called_url::{CalledUrl, Publication};
use super::forwarding::ForwardingArgs;
use super::reuse::ReuseArgs;
use crate::proxy::location::{self, Base};
use crate::proxy::{Failure, Proxy, Senders, Transport, headers, plain_text};
use crate::server::monitor;

pub(super) struct Application {
    proxy: Proxy,
    transport: Transport,
    forwarding: ForwardingArgs,
    reuse: ReuseArgs,
    publication: Publication,
    /// Whether there are two to tell apart.
    names_protocol: bool,
}

impl Application {
    pub(super) fn new(args: &Args, has_httpsec: bool) -> Result<Self> {
        ensure!(
            !(args.forwarding.preserve_host && args.upstream.upstream.is_httpsy()),
            "--preserve-host cannot rename an HTTPSY upstream; use --forwarded-headers"
        );
        let senders = if has_httpsec {
            Senders::Trusted
        } else {
            Senders::Anyone
        };
        Ok(Self {
            proxy: Proxy::new(&args.upstream, args.forwarding.reserved(), senders),
            transport: Transport::to_application(&args.upstream)?,
            forwarding: args.forwarding,
            reuse: args.reuse,
            publication: args.httpsec.publication()?,
            names_protocol: args.httpsec.allow_standard,
        })
    }

    pub(super) async fn respond(
        &self,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, Infallible> {
        monitor::note_peer(request.extensions());
        let (called, via) = (CalledUrl::take_from(&mut request), via(request.version()));
        let origin = match self.forwarding.is_on().then(|| called.origin()) {
            Some(None) => {
                return Ok(plain_text(
                    StatusCode::BAD_REQUEST,
                    "the request has no valid host",
                ));
            }
            origin => origin.flatten(),
        };
        let forwarded = self.proxy.forward(request, |mut head, body| {
            headers::name_peer(&mut head.headers, &head.extensions);
            head.headers.append(VIA, via);
            if self.names_protocol {
                let is_sealed = head.extensions.get().map(Peer::protocol) == Some(Protocol::Sealed);
                let name = HeaderValue::from_static(if is_sealed { "sealed" } else { "1.0" });
                head.headers.insert("httpsec-protocol", name);
            }
            if let Some(origin) = origin {
                self.forwarding.apply(&mut head, origin);
            }
            self.reuse.apply(&mut head, &body);
            self.transport.send(Request::from_parts(head, body))
        });
        Ok(match forwarded.await {
            Ok(mut response) => {
                location::rewrite(response.headers_mut(), |url| self.publish(url, &called));
                response
            }
            Err(Failure::Refused(status, reason)) => plain_text(status, &reason),
            Err(Failure::Upstream(error)) => {
                tracing::warn!(
                    "the application failed: {:#}",
                    anyhow::Error::from_boxed(error)
                );
                plain_text(
                    StatusCode::BAD_GATEWAY,
                    "the application could not be reached",
                )
            }
            Err(Failure::TimedOut) => {
                plain_text(StatusCode::GATEWAY_TIMEOUT, "the application took too long")
            }
        })
    }

    /// The peer's URL for one that the application gave under its own address, or the name that it
    /// was called by.
    fn publish(&self, url: &str, called: &CalledUrl) -> Option<String> {
        let own = self.proxy.upstream.base();
        let under_preserved_host = || {
            let origin = called.origin().filter(|_| self.forwarding.preserve_host)?;
            Base {
                authority: origin.authority,
                ..own
            }
            .strip(url)
        };
        called.locate(
            own.strip(url).or_else(under_preserved_host)?,
            &self.publication,
        )
    }
}

fn via(received: Version) -> HeaderValue {
    match received {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 httpsec") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 httpsec") },
        _ => const { HeaderValue::from_static("1.1 httpsec") },
    }
}
