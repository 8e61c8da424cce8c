//! HTTP/1.1 to the upstream.
//!
//! It has a pool of its own. hyper-util's client would spawn a task for most requests, to wait
//! until the connection is free again. Here the response's body returns the connection when it is
//! dropped.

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

/// A connection that has been idle for longer than this is closed when the next request comes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);

/// An HTTP/1.1 client for one upstream. It opens a connection whenever no idle one is ready.
pub(crate) struct Http1 {
    dialer: Dialer,
    /// The `Host` of a request that has none.
    host: HeaderValue,
    pool: Arc<Pool>,
}

impl Http1 {
    pub(super) fn new(dialer: Dialer, host: HeaderValue) -> Self {
        Self {
            dialer,
            host,
            pool: Arc::default(),
        }
    }

    pub(super) async fn send(
        &self,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, BoxError> {
        self.adapt_head(&mut request);
        loop {
            let pooled = self.pool.take();
            let is_reused = pooled.is_some();
            let mut sender = match pooled {
                Some(sender) => sender,
                // The box keeps this rarer step from adding to the size of every request's future.
                None => Box::pin(self.connect()).await?,
            };

            match sender.try_send_request(request).await {
                Ok(response) => {
                    return Ok(response.map(|body| {
                        Body::new(PooledBody {
                            body,
                            sender: Some(sender),
                            pool: self.pool.clone(),
                        })
                    }));
                }
                // The upstream may have closed an idle connection. hyper returns a request only if
                // none of it was written, so it is safe to try again on another connection.
                Err(mut error) => match error.take_message() {
                    Some(unsent) if is_reused => request = unsent,
                    _ => return Err(error.into_error().into()),
                },
            }
        }
    }

    /// Gives a request the target and the headers that HTTP/1.1 needs.
    fn adapt_head(&self, request: &mut Request<Body>) {
        // hyper writes the URI as it is given, and an origin server expects only the path and
        // query.
        let target = request.uri().path_and_query().cloned();
        *request.uri_mut() = target.map(Uri::from).unwrap_or_default();

        choose_framing(request);

        let headers = request.headers_mut();
        headers.entry(HOST).or_insert_with(|| self.host.clone());
        // A sender of `TE` must also name it in `Connection` (RFC 9110 section 10.1.4).
        if headers.contains_key(TE) {
            headers.append(CONNECTION, HeaderValue::from_static("te"));
        }
    }

    async fn connect(&self) -> Result<SendRequest<Body>, BoxError> {
        let stream = self.dialer.dial().await?;
        let (sender, connection) = handshake(stream).await?;
        tokio::spawn(connection.with_upgrades());
        Ok(sender)
    }
}

/// Asks for chunked framing where hyper would otherwise lose a part of the request. Unless it is
/// told, it drops a GET's body of unknown length, and the trailers of any body of known length.
///
/// If the request goes over HTTP/2 after all, hyper removes the header again.
pub(super) fn choose_framing(request: &mut Request<Body>) {
    if request.body().is_end_stream() {
        return;
    }

    let has_exact_size = request.body().size_hint().exact().is_some();
    let headers = request.headers_mut();
    let is_length_known = has_exact_size || headers.contains_key(CONTENT_LENGTH);
    if headers.contains_key(TRAILER) || !is_length_known {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

/// The connections that no response holds, with the most recently used at the back.
///
/// A connection is returned whatever its state, so it may be closed, or still be sending its last
/// request. No task tends the pool: [`Self::take`] and [`Self::put`] clear out the dead ones.
#[derive(Default)]
struct Pool(Mutex<VecDeque<IdleConnection>>);

struct IdleConnection {
    sender: SendRequest<Body>,
    /// When the connection was returned.
    since: Instant,
}

impl Pool {
    /// The most recently used connection that is ready for a request.
    fn take(&self) -> Option<SendRequest<Body>> {
        let mut connections = self.lock();
        while let Some(oldest) = connections.front()
            && (oldest.sender.is_closed() || oldest.since.elapsed() > IDLE_TIMEOUT)
        {
            connections.pop_front();
        }

        let ready = connections
            .iter()
            .rposition(|idle| idle.sender.is_ready())?;
        connections.remove(ready).map(|idle| idle.sender)
    }

    fn put(&self, sender: SendRequest<Body>) {
        let mut connections = self.lock();
        // `take` clears only the front, so closed connections could pile up behind an open one.
        // They are swept out whenever the queue would have to grow.
        if connections.len() == connections.capacity() {
            connections.retain(|idle| !idle.sender.is_closed());
        }
        connections.push_back(IdleConnection {
            sender,
            since: Instant::now(),
        });
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<IdleConnection>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A response's body, which holds its connection and returns it to the pool when it is dropped.
struct PooledBody {
    body: Incoming,
    /// Always `Some`, until the drop moves it out.
    sender: Option<SendRequest<Body>>,
    pool: Arc<Pool>,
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
        // This is safe even if the body was not read to its end. hyper then closes the connection,
        // so the pool never finds it ready.
        if let Some(sender) = self.sender.take() {
            self.pool.put(sender);
        }
    }
}
