//! HTTP/1.1 to the upstream.
//!
//! hyper-util's client would spawn a task for most requests, to wait for the connection. Here the
//! response's body gives it back.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRAILER, TRANSFER_ENCODING};
use http::{HeaderValue, Request, Response, Uri};
use http_body::{Body as _, Frame, SizeHint};
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;

use super::dial::Dialer;

const IDLE_TIMEOUT: Duration = Duration::from_secs(90);

pub(crate) struct Http1 {
    dialer: Dialer,
    host: HeaderValue,
    idle: Arc<Pool>,
}

/// The most recently used is last.
#[derive(Default)]
struct Pool(Mutex<VecDeque<(SendRequest<Body>, Instant)>>);

impl Http1 {
    pub(super) fn new(dialer: Dialer, host: HeaderValue) -> Self {
        Self {
            dialer,
            host,
            idle: Arc::default(),
        }
    }

    pub(super) async fn send(
        &self,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, BoxError> {
        self.frame(&mut request);
        loop {
            let (mut sender, is_reused) = match self.idle.take() {
                Some(sender) => (sender, true),
                None => (Box::pin(self.connect()).await?, false),
            };
            match sender.try_send_request(request).await {
                Ok(response) => {
                    let (sender, idle) = (Some(sender), self.idle.clone());
                    return Ok(response.map(|body| Body::new(PooledBody { body, sender, idle })));
                }
                // Only a request of which nothing was written comes back.
                Err(mut error) => match error.take_message().filter(|_| is_reused) {
                    Some(unsent) => request = unsent,
                    None => return Err(error.into_error().into()),
                },
            }
        }
    }

    fn frame(&self, request: &mut Request<Body>) {
        *request.uri_mut() = request
            .uri()
            .path_and_query()
            .cloned()
            .map(Uri::from)
            .unwrap_or_default();
        choose_framing(request);
        let headers = request.headers_mut();
        headers.entry(HOST).or_insert_with(|| self.host.clone());
        if headers.contains_key(TE) {
            headers.append(CONNECTION, HeaderValue::from_static("te"));
        }
    }

    async fn connect(&self) -> Result<SendRequest<Body>, BoxError> {
        let (sender, connection) = handshake(self.dialer.dial().await?).await?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }
}

/// Over HTTP/2, hyper takes the header out again.
pub(super) fn choose_framing(request: &mut Request<Body>) {
    let (has_body, len) = (
        !request.body().is_end_stream(),
        request.body().size_hint().exact(),
    );
    let headers = request.headers_mut();
    // Unless it is told, hyper drops a GET's body of unknown length, and the trailers of any of
    // known length.
    if has_body
        && (headers.contains_key(TRAILER)
            || (len.is_none() && !headers.contains_key(CONTENT_LENGTH)))
    {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

impl Pool {
    fn take(&self) -> Option<SendRequest<Body>> {
        let mut idle = self.lock();
        while idle
            .front()
            .is_some_and(|(sender, since)| sender.is_closed() || since.elapsed() > IDLE_TIMEOUT)
        {
            idle.pop_front();
        }
        // One may still be sending its request, or closing.
        let ready = idle.iter().rposition(|(sender, _)| sender.is_ready())?;
        idle.remove(ready).map(|(sender, _)| sender)
    }

    fn put(&self, sender: SendRequest<Body>) {
        let mut idle = self.lock();
        // Before it grows, so that closed ones cannot pile up behind an open one.
        if idle.len() == idle.capacity() {
            idle.retain(|(sender, _)| !sender.is_closed());
        }
        idle.push_back((sender, Instant::now()));
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<(SendRequest<Body>, Instant)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A response's body, which holds its connection.
struct PooledBody {
    body: Incoming,
    sender: Option<SendRequest<Body>>,
    idle: Arc<Pool>,
}

impl http_body::Body for PooledBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for PooledBody {
    fn drop(&mut self) {
        // If the body was not read to its end, hyper closes the connection, and it never becomes
        // ready.
        if let Some(sender) = self.sender.take() {
            self.idle.put(sender);
        }
    }
}
