//! Passes verified requests to the application.

use std::convert::Infallible;

use http::header::VIA;
use http::{HeaderValue, Request, Response, StatusCode, Version};
use tower_httpsec::httpsec::Body;

use super::called::Called;
use super::forwarding::ForwardingArgs;
use crate::monitor;
use crate::proxy::location::{self, Base};
use crate::proxy::{Failure, Proxy, Transport, headers, plain_text};

pub(super) struct Application {
    pub(super) proxy: Proxy,
    pub(super) transport: Transport,
    pub(super) forwarding: ForwardingArgs,
}

impl Application {
    pub(super) async fn respond(&self, request: Request<Body>) -> Result<Response<Body>, Infallible> {
        monitor::note_peer(request.extensions());
        let (called, via) = (Called::of(&request), via(request.version()));
        let forwarded = self.proxy.forward(request, |mut head, body| {
            headers::name_peer(&mut head.headers, &head.extensions);
            head.headers.append(VIA, via);
            self.forwarding.apply(&mut head, called.as_ref());
            self.transport.send(Request::from_parts(head, body))
        });
        Ok(match forwarded.await {
            Ok(mut response) => {
                location::rewrite(response.headers_mut(), |url| self.publish(url, called.as_ref()?));
                response
            }
            Err(Failure::Refused(status, reason)) => plain_text(status, &reason),
            Err(Failure::Upstream(error)) => {
                tracing::warn!("the application failed: {:#}", anyhow::Error::from_boxed(error));
                plain_text(StatusCode::BAD_GATEWAY, "the application could not be reached")
            }
            Err(Failure::TimedOut) => {
                plain_text(StatusCode::GATEWAY_TIMEOUT, "the application took too long")
            }
        })
    }

    /// The peer's URL for one that the application gave under its own address, or the name that it was called by.
    fn publish(&self, url: &str, called: &Called) -> Option<String> {
        let own = self.proxy.upstream.base();
        let preserved = self.forwarding.preserve_host.then(|| Base { authority: called.origin().1, ..own });
        own.strip(url).or_else(|| preserved?.strip(url)).map(|rest| called.locate(rest))
    }
}

fn via(received: Version) -> HeaderValue {
    match received {
        Version::HTTP_10 => const { HeaderValue::from_static("1.0 httpsec") },
        Version::HTTP_2 => const { HeaderValue::from_static("2 httpsec") },
        _ => const { HeaderValue::from_static("1.1 httpsec") },
    }
}
