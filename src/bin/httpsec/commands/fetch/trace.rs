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

/// The record of one call. Its clones share the record.
#[derive(Clone)]
pub(super) struct Trace {
    facts: Arc<Mutex<Facts>>,
    started: Instant,
    /// `Some` under `-v`. The progress bar is taken off the terminal while lines are printed.
    verbose: Option<Progress>,
}

/// What is known about a call. All but `requests` starts afresh with each request, so that it
/// describes the last one.
#[derive(Default)]
pub(super) struct Facts {
    /// How many requests have been sent, one for each redirect and one more. Handshakes do not
    /// count.
    pub(super) requests: u64,
    pub(super) method: Option<Method>,
    pub(super) url: Option<Uri>,
    /// The address at the other end of the connection.
    pub(super) remote: Option<SocketAddr>,
    pub(super) version: Option<Version>,
    pub(super) status: Option<StatusCode>,
    /// The time from the start of the call to the head of the response.
    pub(super) until_response: Duration,
    pub(super) peer: Option<Peer>,
    /// The response's headers, which are set only once every layer has accepted it.
    pub(super) headers: HeaderMap,
    /// Where a redirect that was not followed leads.
    pub(super) redirect: Option<Uri>,
    /// The bytes of the request's body that have been read for sending.
    pub(super) sent: u64,
    /// The bytes of the response's body that have reached the output.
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

    /// Wraps `client` to note the remote address. This goes beneath the client layer, where the
    /// connection is known.
    pub(super) fn watch_wire(&self, client: AnyClient) -> AnyClient {
        let trace = self.clone();
        AnyClient::new(client.map_response(move |response: Response<Body>| {
            trace.facts().remote = response.extensions().get().map(HttpInfo::remote_addr);
            response
        }))
    }

    /// Wraps `client` to note and show each request and response. This goes above the client layer,
    /// so that it sees the application's messages, and not the outer ones.
    pub(super) fn watch(&self, client: AnyClient) -> AnyClient {
        let trace = self.clone();
        AnyClient::new(service_fn(move |request: Request<Body>| {
            let request = trace.note_request(request);
            let sending = client.clone().oneshot(request);
            let trace = trace.clone();
            async move {
                let response = sending.await?;
                trace.note_response(&response);
                Ok(response)
            }
        }))
    }

    /// Notes and shows a request, and returns it with a body that counts its bytes.
    fn note_request(&self, request: Request<Body>) -> Request<Body> {
        let requests = self.facts().requests + 1;
        *self.facts() = Facts {
            requests,
            method: Some(request.method().clone()),
            url: Some(request.uri().clone()),
            ..Facts::default()
        };
        self.print_head('>', request_lines(&request), request.headers());

        let trace = self.clone();
        let count = move |frame: &http_body::Frame<bytes::Bytes>| {
            trace.facts().sent += frame.data_ref().map_or(0, |data| data.len() as u64);
        };
        request.map(|body| Body::new(body.inspect_frame(count)))
    }

    fn note_response(&self, response: &Response<Body>) {
        let peer = response.extensions().get::<Peer>();
        let mut facts = self.facts();
        facts.version = Some(response.version());
        facts.status = Some(response.status());
        facts.peer = peer.cloned();
        facts.until_response = self.elapsed();

        if let Some(peer) = peer {
            let fingerprint = peer.public_key().fingerprint();
            let line = format!("the peer is {}, with key {fingerprint}", peer.id());
            self.print('*', &[line]);
        }
        let status_line = format!("{:?} {}", response.version(), response.status());
        self.print_head('<', vec![status_line], response.headers());
    }

    /// Prints the first `lines` of a message, then its headers, and then an empty line.
    fn print_head(&self, mark: char, mut lines: Vec<String>, headers: &HeaderMap) {
        for (name, value) in headers {
            let value = match *name {
                // Credentials are hidden, since such output ends up in CI logs and bug reports.
                AUTHORIZATION | PROXY_AUTHORIZATION | COOKIE | SET_COOKIE => "(hidden)".into(),
                _ => String::from_utf8_lossy(value.as_bytes()),
            };
            lines.push(format!("{name}: {value}"));
        }
        lines.push(String::new());
        self.print(mark, &lines);
    }

    /// Under `-v`, prints each line after curl's `mark`: `>` for what is sent, `<` for what is
    /// received, and `*` for a remark.
    fn print(&self, mark: char, lines: &[String]) {
        let Some(progress) = &self.verbose else {
            return;
        };
        let text: String = lines
            .iter()
            .map(|line| format!("{mark} {}\n", plain(line)))
            .collect();
        let _ = progress.suspend(|| std::io::stderr().write_all(text.as_bytes()));
    }
}

/// The request line, and the `host` header that the client will add if the request has none.
fn request_lines(request: &Request<Body>) -> Vec<String> {
    let url = request.uri();
    let target = match url.query() {
        Some(query) => format!("{}?{query}", url.path()),
        None => url.path().to_owned(),
    };
    let mut lines = vec![format!(
        "{} {target} {:?}",
        request.method(),
        request.version()
    )];

    if let Some(authority) = url.authority()
        && !request.headers().contains_key(HOST)
    {
        let host = authority.as_str().rsplit('@').next().unwrap_or_default();
        lines.push(format!("host: {host}"));
    }
    lines
}
