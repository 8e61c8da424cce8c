//! What `gateway` and `connect` share: passing a request on, and its response back.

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

/// Up to this known length, a body is not worth watching.
const MAX_UNWATCHED_LEN: u64 = 16 << 10;

pub(crate) struct Proxy {
    pub(crate) upstream: Upstream,
    timeout: Duration,
    is_reserved: Reserved,
    senders: Senders,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Senders {
    /// A stream of theirs may be silent for as long as they like.
    Trusted,
    Anyone,
}

pub(crate) enum Failure<E> {
    /// The request is not one to pass on.
    Refused(StatusCode, String),
    Upstream(E),
    TimedOut,
}

impl Proxy {
    pub(crate) fn new(args: &UpstreamArgs, is_reserved: Reserved, senders: Senders) -> Self {
        let UpstreamArgs {
            upstream,
            upstream_timeout,
            ..
        } = args;
        Self {
            upstream: upstream.clone(),
            timeout: *upstream_timeout,
            is_reserved,
            senders,
        }
    }

    /// Gives `send` the request as it is to leave, with the upstream's URL and no `Host`.
    ///
    /// `send` is the place to add headers, where `Connection` can no longer name them.
    pub(crate) async fn forward<E, F: Future<Output = Result<Response<Body>, E>>>(
        &self,
        request: Request<Body>,
        send: impl FnOnce(Parts, Body) -> F,
    ) -> Result<Response<Body>, Failure<E>> {
        let (mut head, body) = request.into_parts();
        if head.method == Method::CONNECT {
            return Err(Failure::Refused(
                StatusCode::METHOD_NOT_ALLOWED,
                "this is no tunnel".into(),
            ));
        }
        let url = self.upstream.resolve(&head.uri);
        head.uri =
            url.map_err(|error| Failure::Refused(StatusCode::BAD_REQUEST, error.to_string()))?;
        head.version = Version::HTTP_11;
        // After an upgrade to HTTP/2 or TLS, requests would pass unseen, with any peer in their
        // headers.
        let is_websocket =
            |protocol: &HeaderValue| protocol.as_bytes().eq_ignore_ascii_case(b"websocket");
        let downstream = head.extensions.remove::<OnUpgrade>();
        let downstream = downstream.filter(|_| head.headers.get(UPGRADE).is_some_and(is_websocket));
        headers::clean_request(&mut head.headers, self.is_reserved);
        if downstream.is_some() {
            head.headers
                .insert(UPGRADE, HeaderValue::from_static("websocket"));
            head.headers
                .insert(CONNECTION, HeaderValue::from_static("upgrade"));
        }
        let mut body = trailers::filter(body, self.is_reserved);
        let is_small = body.size_hint().exact().is_some_and(|len| len <= MAX_UNWATCHED_LEN);
        let progress = (!body.is_end_stream() && !is_small).then(|| Upload::wrap(&mut body));

        let mut response = self.in_time(send(head, body), progress).await?;
        *response.version_mut() = Version::HTTP_11;
        match downstream.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
            Some(downstream) => drop(tokio::spawn(join(
                downstream,
                hyper::upgrade::on(&mut response),
            ))),
            None => headers::remove_hop_by_hop(response.headers_mut()),
        }
        Ok(response)
    }

    /// The time that an upload takes is not the upstream's.
    async fn in_time<T, E>(
        &self,
        response: impl Future<Output = Result<T, E>>,
        progress: Option<Progress>,
    ) -> Result<T, Failure<E>> {
        let (mut response, mut since) = (pin!(response), Instant::now());
        loop {
            if let Ok(result) = tokio::time::timeout_at(since + self.timeout, &mut response).await {
                return result.map_err(Failure::Upstream);
            }
            since = match progress.as_ref().map(Progress::get) {
                Some(upload) if upload.awaits_sender && self.senders == Senders::Trusted => {
                    Instant::now()
                }
                Some(upload) if upload.moved > since => upload.moved,
                _ => return Err(Failure::TimedOut),
            };
        }
    }
}

async fn join(downstream: OnUpgrade, upstream: OnUpgrade) -> Result<()> {
    let (downstream, upstream) = tokio::try_join!(downstream, upstream)?;
    tokio::io::copy_bidirectional(&mut TokioIo::new(downstream), &mut TokioIo::new(upstream))
        .await?;
    Ok(())
}

/// A response of our own.
pub(crate) fn plain_text(status: StatusCode, text: &str) -> Response<Body> {
    let response = Response::builder()
        .status(status)
        .header(CONTENT_TYPE, "text/plain; charset=utf-8");
    response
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
            headers::is_ours,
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
        let sent = proxy
            .forward(Request::new(body), echo)
            .await
            .ok()
            .unwrap()
            .collect()
            .await
            .unwrap();
        assert_eq!(
            sent.trailers().unwrap().keys().collect::<Vec<_>>(),
            ["x-sum"]
        );
    }
}
