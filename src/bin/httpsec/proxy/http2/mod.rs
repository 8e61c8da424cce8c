//! HTTP/2 with no TLS to the upstream, on one connection.
//!
//! It uses the h2 crate directly, to choose how a stream is reset. hyper's client resets a stream
//! with `CANCEL` when its call is dropped, and tonic takes an upload that ends that way for a whole
//! one. Here [`upload`] resets it with `INTERNAL_ERROR`, unless [`download`] saw the whole response
//! and the whole body was sent.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{Method, Request, Response, Uri, Version};
use http_body::Body as _;
use tokio::sync::{OnceCell, OwnedMutexGuard};
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;

use super::dial::Dialer;

mod download;
mod upload;

use upload::SendHalf;

/// How much of one response the upstream may send before it is read.
const STREAM_WINDOW: u32 = 1 << 20;

/// The same for all responses together. Each stream has its own bound, so this is large: a few slow
/// readers must not use up the window that all share.
const CONNECTION_WINDOW: u32 = 1 << 30;

/// How much of one request's body h2 may queue.
const MAX_SEND_BUFFER: usize = 1 << 20;

/// How many streams are opened before the upstream has told its limit. This is the least that RFC
/// 9113 section 6.5.2 recommends for that limit.
const INITIAL_MAX_STREAMS: usize = 100;

/// The handle that opens streams on a connection. Requests take turns at it.
type Connection = Arc<tokio::sync::Mutex<SendRequest<Bytes>>>;

/// The place for one connection. The first request that finds it empty connects, and others wait.
type Slot = Arc<OnceCell<Connection>>;

/// The turn to open a stream. At the upstream's limit of streams, requests wait for their turn and
/// not in h2's own queue, which would send them even after their callers had left.
type Turn = OwnedMutexGuard<SendRequest<Bytes>>;

/// An HTTP/2 client for one upstream. All requests share a connection, which is opened when it is
/// first needed and replaced when it has closed.
pub(crate) struct Http2 {
    dialer: Dialer,
    /// The limit on the headers of a response, and on its trailers.
    max_fields_size: u32,
    /// The slot that new requests use.
    current: Mutex<Slot>,
}

impl Http2 {
    pub(super) fn new(dialer: Dialer, max_fields_size: u32) -> Self {
        Self {
            dialer,
            max_fields_size,
            current: Mutex::default(),
        }
    }

    pub(super) async fn send(&self, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let (mut head, body) = request.into_parts();
        adapt_head(&mut head, &body)?;
        let has_body = !body.is_end_stream();

        let mut turn = self.turn().await?;
        let (response, stream) = turn.send_request(Request::from_parts(head, ()), !has_body)?;
        // This is made before the next wait, so that a call that is dropped there resets its
        // stream.
        let send_half = has_body.then(|| SendHalf::new(stream));
        // The turn is held until the stream is open. If the connection fails meanwhile, `response`
        // has the error.
        let _ = poll_fn(|cx| turn.poll_ready(cx)).await;
        drop(turn);

        let upload = send_half.map(|send_half| send_half.start(body));
        Ok(download::start(response.await?, upload))
    }

    /// Waits for a turn on the current connection. If that has closed, it connects again, once.
    async fn turn(&self) -> Result<Turn, BoxError> {
        let slot = self.current().clone();
        let connection = slot.get_or_try_init(|| self.connect()).await?;
        if let Ok(turn) = take_turn(connection).await {
            return Ok(turn);
        }

        let slot = self.replace(&slot);
        let connection = slot.get_or_try_init(|| self.connect()).await?;
        Ok(take_turn(connection).await?)
    }

    /// Puts an empty slot in the place of `closed`, unless another request has already done so, and
    /// returns the current slot.
    fn replace(&self, closed: &Slot) -> Slot {
        let mut current = self.current();
        if Arc::ptr_eq(&current, closed) {
            *current = Slot::default();
        }
        current.clone()
    }

    async fn connect(&self) -> Result<Connection, BoxError> {
        let mut builder = Builder::new();
        builder
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_max_send_streams(INITIAL_MAX_STREAMS)
            .max_header_list_size(self.max_fields_size)
            .max_send_buffer_size(MAX_SEND_BUFFER)
            .enable_push(false);

        let stream = self.dialer.dial().await?.into_inner();
        let (sender, connection) = builder.handshake(stream).await?;
        tokio::spawn(connection);
        Ok(Arc::new(sender.into()))
    }

    fn current(&self) -> MutexGuard<'_, Slot> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Waits until the connection can open a stream. It fails if the connection has closed.
async fn take_turn(connection: &Connection) -> Result<Turn, h2::Error> {
    let mut turn = connection.clone().lock_owned().await;
    poll_fn(|cx| turn.poll_ready(cx)).await?;
    Ok(turn)
}

/// Turns the head of an HTTP/1.1 request into that of an HTTP/2 one.
fn adapt_head(head: &mut Parts, body: &Body) -> Result<(), BoxError> {
    head.version = Version::HTTP_2;

    // `:authority` takes the place of `Host` (RFC 9113 section 8.3.1).
    if let Some(host) = head.headers.remove(HOST) {
        let mut url = std::mem::take(&mut head.uri).into_parts();
        url.authority = Some(host.as_bytes().try_into()?);
        head.uri = Uri::from_parts(url)?;
    }

    // HTTP/2 forbids the headers that are specific to a connection (RFC 9113 section 8.2.2).
    for name in [CONNECTION, TRANSFER_ENCODING, UPGRADE] {
        head.headers.remove(name);
    }

    // A length of zero is sent only with a method that expects a body (RFC 9110 section 8.6).
    let expects_body = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
    if let Some(length) = body.size_hint().exact()
        && (length > 0 || expects_body)
    {
        head.headers.entry(CONTENT_LENGTH).or_insert(length.into());
    }
    Ok(())
}
