//! What `gateway` and `connect` share: passing a request on, and its response back.
//!
//! [`Proxy::forward`] gives a request the [`Upstream`]'s URL, cleans its [`headers`] and
//! [`trailers`], and limits the wait for the response. The command sends the request itself, in the
//! end through a [`Transport`], which speaks [`http1`] or [`http2`] on connections from [`dial`],
//! or HTTPSY. Each command then translates the response's URLs with [`location`].

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use http::header::{CONNECTION, CONTENT_TYPE, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;
use tower_httpsec::httpsec::Body;

use crate::client::upload::{Progress, Upload};

mod dial;
pub(crate) mod headers;
mod http1;
mod http2;
pub(crate) mod location;
pub(crate) mod trailers;
mod transport;
mod upstream;

pub(crate) use dial::Unreachable;
use headers::Reserved;
pub(crate) use transport::Transport;
pub(crate) use upstream::{Upstream, UpstreamArgs};

/// A body whose length is known and at most this is sent without watching its progress. It takes
/// too little time to matter to the upstream's timeout.
const MAX_UNWATCHED_LEN: u64 = 16 << 10;

/// Prepares messages for their next hop, and times the upstream. It holds no connections.
pub(crate) struct Proxy {
    pub(crate) upstream: Upstream,
    /// How long the upstream may take to start its response, not counting the upload.
    timeout: Duration,
    /// Picks the fields that are removed from a request's headers and trailers.
    is_reserved: Reserved,
    senders: Senders,
}

/// Who can send requests through the proxy, which decides how long an upload may be silent.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Senders {
    /// Authenticated peers or local programs. Their uploads may be silent for any length of time.
    Trusted,
    /// Strangers too. An upload that is silent for the whole timeout ends its request.
    Anyone,
}

/// Why a request has no response from the upstream.
pub(crate) enum Failure<E> {
    /// The request was not passed on. This has the status and the reason to answer with.
    Refused(StatusCode, String),
    /// Sending the request failed.
    Upstream(E),
    /// The upstream did not start its response in time.
    TimedOut,
}

impl Proxy {
    pub(crate) fn new(args: &UpstreamArgs, is_reserved: Reserved, senders: Senders) -> Self {
        Self {
            upstream: args.upstream.clone(),
            timeout: args.upstream_timeout,
            is_reserved,
            senders,
        }
    }

    /// Prepares a request for the upstream, passes it to `send`, and cleans the response.
    ///
    /// `send` gets the request with the upstream's URL and no `Host`. Headers must be added there
    /// and not earlier, when the sender could have them removed by naming them in `Connection`.
    pub(crate) async fn forward<E, F: Future<Output = Result<Response<Body>, E>>>(
        &self,
        request: Request<Body>,
        send: impl FnOnce(Parts, Body) -> F,
    ) -> Result<Response<Body>, Failure<E>> {
        let (mut head, body) = request.into_parts();
        self.retarget(&mut head)?;

        // Cleaning removes `Upgrade` and `Connection`, so a WebSocket's are put back afterwards.
        let websocket = take_websocket_upgrade(&mut head);
        headers::clean_request(&mut head.headers, self.is_reserved);
        if websocket.is_some() {
            let headers = &mut head.headers;
            headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
            headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        }

        let mut body = trailers::filter(body, self.is_reserved);
        let progress = watch_if_large(&mut body);
        let mut response = self.await_response(send(head, body), progress).await?;

        *response.version_mut() = Version::HTTP_11;
        match websocket {
            Some(downstream) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                let upstream = hyper::upgrade::on(&mut response);
                tokio::spawn(relay(downstream, upstream));
            }
            _ => headers::remove_hop_by_hop(response.headers_mut()),
        }
        Ok(response)
    }

    /// Points a request at the upstream, or refuses it.
    fn retarget<E>(&self, head: &mut Parts) -> Result<(), Failure<E>> {
        if head.method == Method::CONNECT {
            return Err(Failure::Refused(
                StatusCode::METHOD_NOT_ALLOWED,
                "this is no tunnel".into(),
            ));
        }
        head.uri = self
            .upstream
            .resolve(&head.uri)
            .map_err(|error| Failure::Refused(StatusCode::BAD_REQUEST, error.to_string()))?;
        head.version = Version::HTTP_11;
        Ok(())
    }

    /// Waits for the response's head. The timeout starts anew whenever the upload moves, since the
    /// time that an upload takes is not the upstream's fault.
    async fn await_response<T, E>(
        &self,
        response: impl Future<Output = Result<T, E>>,
        progress: Option<Progress>,
    ) -> Result<T, Failure<E>> {
        let mut response = pin!(response);
        let mut since = Instant::now();
        loop {
            if let Ok(result) = tokio::time::timeout_at(since + self.timeout, &mut response).await {
                return result.map_err(Failure::Upstream);
            }

            let Some(upload) = progress.as_ref().map(Progress::get) else {
                return Err(Failure::TimedOut);
            };
            if upload.awaits_sender && self.senders == Senders::Trusted {
                since = Instant::now();
            } else if upload.moved > since {
                since = upload.moved;
            } else {
                return Err(Failure::TimedOut);
            }
        }
    }
}

/// Takes the sender's side of an upgrade out of a request, and returns it if it is to a WebSocket.
///
/// No other upgrade is passed on. After one to HTTP/2 or TLS, further requests would reach the
/// upstream unseen, with any peer in their headers.
fn take_websocket_upgrade(head: &mut Parts) -> Option<OnUpgrade> {
    let upgrade = head.extensions.remove::<OnUpgrade>()?;
    let protocol = head.headers.get(UPGRADE)?;
    let is_websocket = protocol.as_bytes().eq_ignore_ascii_case(b"websocket");
    is_websocket.then_some(upgrade)
}

/// Has `body` report its progress, unless it is empty or known to be small.
fn watch_if_large(body: &mut Body) -> Option<Progress> {
    let len = body.size_hint().exact();
    let is_small = len.is_some_and(|len| len <= MAX_UNWATCHED_LEN);
    if body.is_end_stream() || is_small {
        return None;
    }
    Some(Upload::wrap(body))
}

/// Copies bytes both ways between two upgraded connections, until they end.
async fn relay(downstream: OnUpgrade, upstream: OnUpgrade) -> Result<()> {
    let (downstream, upstream) = tokio::try_join!(downstream, upstream)?;
    let mut downstream = TokioIo::new(downstream);
    let mut upstream = TokioIo::new(upstream);
    tokio::io::copy_bidirectional(&mut downstream, &mut upstream).await?;
    Ok(())
}

/// A response that the command makes itself, with `text` and a newline as its body.
pub(crate) fn plain_text(status: StatusCode, text: &str) -> Response<Body> {
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, "text/plain; charset=utf-8")
        .body(format!("{text}\n").into())
        .expect("the parts are valid")
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command, FromArgMatches};
    use http::HeaderMap;
    use http_body_util::BodyExt;

    use super::*;

    #[tokio::test]
    async fn no_transport_is_given_a_reserved_trailer_of_a_small_body() {
        let command = UpstreamArgs::augment_args(Command::new("proxy"));
        let matches = command.get_matches_from(["proxy", "--upstream", "http://localhost"]);
        let proxy = Proxy::new(
            &UpstreamArgs::from_arg_matches(&matches).unwrap(),
            headers::is_httpsec_field,
            Senders::Anyone,
        );
        let names = ["x-sum", "httpsec-peer-id"];
        let trailers: HeaderMap = names
            .map(|name| (name.parse().unwrap(), 1.into()))
            .into_iter()
            .collect();
        let body =
            Body::new(Body::from("data".to_owned()).with_trailers(async { Some(Ok(trailers)) }));
        assert_eq!(body.size_hint().exact(), Some(4));
        let echo = async |_, body: Body| Ok::<_, ()>(Response::new(body));
        let Ok(response) = proxy.forward(Request::new(body), echo).await else {
            panic!("the request was not passed on")
        };
        let sent = response.collect().await.unwrap();
        assert_eq!(
            sent.trailers().unwrap().keys().collect::<Vec<_>>(),
            ["x-sum"]
        );
    }
}
