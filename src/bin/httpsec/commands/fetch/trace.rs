//! Notes what a call does, for `-w`, and shows it for `-v`.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use http::header::{AUTHORIZATION, COOKIE, HOST, PROXY_AUTHORIZATION, SET_COOKIE};
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri, Version};
use http_body_util::BodyExt;
use hyper_util::client::legacy::connect::HttpInfo;
use tower::{ServiceExt, service_fn};
use tower_httpsec::Peer;
use tower_httpsec::httpsec::Body;

use super::progress::Progress;
use crate::client::AnyClient;
use crate::terminal::plain;

#[derive(Clone)]
pub(super) struct Trace {
    facts: Arc<Mutex<Facts>>,
    started: Instant,
    /// With `-v`, the bar that lines must not run into.
    verbose: Option<Progress>,
}

/// All but the counts are of the last request.
#[derive(Default)]
pub(super) struct Facts {
    pub(super) requests: u64,
    pub(super) target: Option<(Method, Uri)>,
    pub(super) remote: Option<SocketAddr>,
    pub(super) status: Option<(Version, StatusCode)>,
    pub(super) until_response: Duration,
    pub(super) peer: Option<Peer>,
    /// Those of a response that every layer has passed.
    pub(super) headers: HeaderMap,
    pub(super) redirect: Option<Uri>,
    pub(super) sent: u64,
    pub(super) received: u64,
}

impl Trace {
    pub(super) fn new(verbose: Option<Progress>) -> Self {
        Self {
            facts: Arc::default(),
            started: Instant::now(),
            verbose,
        }
    }

    pub(super) fn facts(&self) -> MutexGuard<'_, Facts> {
        self.facts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// Goes beneath HTTPsec, where the connection is known.
    pub(super) fn watch_wire(&self, client: AnyClient) -> AnyClient {
        let trace = self.clone();
        AnyClient::new(client.map_response(move |response: Response<Body>| {
            trace.facts().remote = response.extensions().get().map(HttpInfo::remote_addr);
            response
        }))
    }

    /// Goes above HTTPsec, so that it sees the application's messages.
    pub(super) fn watch(&self, client: AnyClient) -> AnyClient {
        let trace = self.clone();
        AnyClient::new(service_fn(move |request: Request<Body>| {
            let (trace, response) = (
                trace.clone(),
                client.clone().oneshot(trace.sending(request)),
            );
            async move { response.await.inspect(|response| trace.received(response)) }
        }))
    }

    fn sending(&self, request: Request<Body>) -> Request<Body> {
        let (method, url) = (request.method(), request.uri());
        let requests = self.facts().requests + 1;
        *self.facts() = Facts {
            requests,
            target: Some((method.clone(), url.clone())),
            ..Facts::default()
        };

        let path = format!(
            "{}{}",
            url.path(),
            url.query()
                .map(|query| format!("?{query}"))
                .unwrap_or_default()
        );
        let mut lines = vec![format!("{method} {path} {:?}", request.version())];
        let host = url
            .authority()
            .and_then(|authority| authority.as_str().rsplit('@').next());
        lines.extend(
            host.filter(|_| !request.headers().contains_key(HOST))
                .map(|host| format!("host: {host}")),
        );
        self.show('>', lines, request.headers());

        let trace = self.clone();
        let count = move |frame: &http_body::Frame<bytes::Bytes>| {
            trace.facts().sent += frame.data_ref().map_or(0, |data| data.len() as u64);
        };
        request.map(|body| Body::new(body.inspect_frame(count)))
    }

    fn received(&self, response: &Response<Body>) {
        let (version, status, peer) = (
            response.version(),
            response.status(),
            response.extensions().get::<Peer>(),
        );
        let mut facts = self.facts();
        (facts.status, facts.peer, facts.until_response) =
            (Some((version, status)), peer.cloned(), self.elapsed());
        if let Some(peer) = peer {
            self.print(
                '*',
                [format!(
                    "the peer is {}, with key {}",
                    peer.id(),
                    peer.public_key().fingerprint()
                )],
            );
        }
        self.show(
            '<',
            vec![format!("{version:?} {status}")],
            response.headers(),
        );
    }

    fn show(&self, mark: char, first: Vec<String>, headers: &HeaderMap) {
        // Such output ends up in CI logs and bug reports.
        let lines = headers.iter().map(|(name, value)| match *name {
            AUTHORIZATION | PROXY_AUTHORIZATION | COOKIE | SET_COOKIE => {
                format!("{name}: (hidden)")
            }
            _ => format!("{name}: {}", String::from_utf8_lossy(value.as_bytes())),
        });
        self.print(mark, first.into_iter().chain(lines).chain([String::new()]));
    }

    fn print(&self, mark: char, lines: impl IntoIterator<Item = String>) {
        let Some(progress) = &self.verbose else {
            return;
        };
        let text: String = lines
            .into_iter()
            .map(|line| format!("{mark} {}\n", plain(&line)))
            .collect();
        let _ = progress.suspend(|| std::io::stderr().write_all(text.as_bytes()));
    }
}
