//! A proxy that mistreats one request in about twenty.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;

use crate::{Http, draw, http_client};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    DropRequest,
    DropResponse,
    Delay,
    Duplicate,
    /// The request arrives after its sender has been told that it failed.
    LateRequest,
    /// The request is sent again, behind later ones.
    LateCopy,
    /// The answer is that of an earlier request.
    StaleResponse,
    ForgedChallenge,
    CorruptRequest,
    CorruptResponse,
}

use Fault::*;

const FAULTS: [Fault; 10] = [
    DropRequest,
    DropResponse,
    Delay,
    Duplicate,
    LateRequest,
    LateCopy,
    StaleResponse,
    ForgedChallenge,
    CorruptRequest,
    CorruptResponse,
];
const SEALED: HeaderName = HeaderName::from_static("httpsec");
const A_WHILE: Duration = Duration::from_millis(10);

pub(crate) struct Proxy {
    seed: u64,
    server: SocketAddr,
    client: Http,
    seen: AtomicU64,
    counts: [AtomicU64; FAULTS.len()],
    stale: Mutex<Response<Bytes>>,
}

/// Returns the proxy's origin.
pub(crate) async fn start(seed: u64, server: SocketAddr) -> (String, Arc<Proxy>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let (seen, counts, stale) = Default::default();
    let proxy = Arc::new(Proxy {
        seed,
        server,
        client: http_client(),
        seen,
        counts,
        stale,
    });
    let shared = proxy.clone();
    let service = hyper::service::service_fn(move |request| shared.clone().handle(request));
    tokio::spawn(async move {
        loop {
            let (stream, _) = listener.accept().await.unwrap();
            stream.set_nodelay(true).unwrap();
            tokio::spawn(
                http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()),
            );
        }
    });
    (origin, proxy)
}

impl Proxy {
    pub(crate) fn counts(&self) -> Vec<(Fault, u64)> {
        FAULTS
            .into_iter()
            .zip(&self.counts)
            .map(|(fault, count)| (fault, count.load(Relaxed)))
            .collect()
    }

    /// An error closes the connection.
    async fn handle(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Body>, BoxError> {
        let (head, body) = request.into_parts();
        let mut request = Request::from_parts(head, body.collect().await?.to_bytes());
        let number = self.seen.fetch_add(1, Relaxed);
        let [which, how] =
            ["fault", "damage"].map(|purpose| draw(self.seed, purpose, number) as usize);
        // A challenge costs the client all its arrangements, so those are the rarest.
        let is_costly = |fault| matches!(fault, Duplicate | ForgedChallenge | CorruptRequest);
        let fault = FAULTS
            .get(which % 160)
            .copied()
            .filter(|fault| !is_costly(*fault) || which / 160 % 4 == 0);
        fault.map(|fault| self.counts[fault as usize].fetch_add(1, Relaxed));

        match fault {
            Some(Delay) => tokio::time::sleep(A_WHILE).await,
            Some(Duplicate) => self.forward_after(Duration::ZERO, &request),
            Some(LateRequest | LateCopy) => self.forward_after(A_WHILE, &request),
            Some(CorruptRequest) => corrupt_request(&mut request, how),
            _ => {}
        }
        if matches!(fault, Some(DropRequest | LateRequest)) {
            return Err("dropped".into());
        }
        let mut response = self.forward(request).await?;
        match fault {
            Some(DropResponse) => return Err("dropped".into()),
            Some(StaleResponse) => std::mem::swap(&mut response, &mut self.stale.lock().unwrap()),
            Some(ForgedChallenge) => {
                *response.status_mut() = StatusCode::UNAUTHORIZED;
                response.headers_mut().remove(SEALED);
                response
                    .headers_mut()
                    .insert(WWW_AUTHENTICATE, "httpsec/1.0 challenge, id=a".parse()?);
            }
            Some(CorruptResponse) => corrupt_response(&mut response, how),
            _ => {}
        }
        response.headers_mut().remove(CONTENT_LENGTH);
        Ok(response.map(Body::from))
    }

    fn forward_after(self: &Arc<Self>, delay: Duration, request: &Request<Bytes>) {
        let proxy = self.clone();
        let request = request.clone();
        tokio::spawn(async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            proxy.forward(request).await
        });
    }

    async fn forward(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, BoxError> {
        *request.uri_mut() = format!(
            "http://{}{}",
            self.server,
            request.uri().path_and_query().unwrap()
        )
        .parse()?;
        request.headers_mut().remove(CONTENT_LENGTH);
        let (head, body) = self
            .client
            .request(request.map(Body::from))
            .await?
            .into_parts();
        Ok(Response::from_parts(head, body.collect().await?.to_bytes()))
    }
}

fn corrupt_request(request: &mut Request<Bytes>, how: usize) {
    match (how % 6, how / 6) {
        (0, _) => *request.method_mut() = Method::DELETE,
        (1, at) => *request.uri_mut() = format!("/{}", at % 1000).parse().unwrap(),
        (2, at) => corrupt_header(request.headers_mut(), AUTHORIZATION, at),
        (3, at) => corrupt_header(request.headers_mut(), CONTENT_TYPE, at),
        (_, at) => corrupt_body(request.body_mut(), at),
    }
}

fn corrupt_response(response: &mut Response<Bytes>, how: usize) {
    match (how % 6, how / 6) {
        (0, _) => *response.status_mut() = StatusCode::ACCEPTED,
        (1, _) => drop(response.headers_mut().remove("content-encoding")),
        (2, at) => corrupt_header(response.headers_mut(), WWW_AUTHENTICATE, at),
        (3, at) => corrupt_header(response.headers_mut(), CONTENT_TYPE, at),
        (_, at) => corrupt_body(response.body_mut(), at),
    }
}

fn corrupt_header(headers: &mut HeaderMap, name: HeaderName, at: usize) {
    let name = if headers.contains_key(SEALED) {
        SEALED
    } else {
        name
    };
    let Some(mut value) = headers.get(&name).map(|value| value.as_bytes().to_vec()) else {
        return;
    };
    let at = at % value.len();
    value[at] = if value[at] == b'7' { b'8' } else { b'7' };
    headers.insert(name, value.try_into().unwrap());
}

/// Flips a bit, cuts the body short, or makes one where there was none.
fn corrupt_body(body: &mut Bytes, at: usize) {
    let mut bytes = body.to_vec();
    match bytes.len() {
        0 => bytes.push(0),
        len if at.is_multiple_of(2) => bytes.truncate(at / 2 % len),
        len => bytes[at / 2 % len] ^= 1,
    }
    *body = bytes.into();
}
