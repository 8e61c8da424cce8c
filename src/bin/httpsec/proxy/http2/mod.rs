//! HTTP/2 with no TLS to the upstream, on one connection.
//!
//! It uses h2 itself. hyper's client resets a stream with `CANCEL` when its call is dropped, and
//! tonic takes an upload that ends so for a whole one.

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

type Connection = Arc<tokio::sync::Mutex<SendRequest<Bytes>>>;
/// The connection, once a request has made it.
type Slot = Arc<OnceCell<Connection>>;
/// The turn to open a stream. At the upstream's limit of streams, requests wait for it and not in
/// h2, which would send them even after their callers had left.
type Turn = OwnedMutexGuard<SendRequest<Bytes>>;

pub(crate) struct Http2 {
    dialer: Dialer,
    max_fields_size: u32,
    current: Mutex<Slot>,
}

impl Http2 {
    /// `max_fields_size` bounds the headers of a response, and its trailers.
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
        let send_half = has_body.then(|| SendHalf::new(stream));
        // This waits until the stream is open. If the connection fails meanwhile, the response says
        // so.
        let _ = poll_fn(|cx| turn.poll_ready(cx)).await;
        drop(turn);
        let upload = send_half.map(|send_half| send_half.start(body));
        Ok(download::start(response.await?, upload))
    }

    /// A turn on a connection that takes a new stream. One that has closed is replaced.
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

    /// The slot that follows `closed`, which another request may have made already.
    fn replace(&self, closed: &Slot) -> Slot {
        let mut current = self.current();
        if Arc::ptr_eq(&current, closed) {
            *current = Slot::default();
        }
        current.clone()
    }

    async fn connect(&self) -> Result<Connection, BoxError> {
        let mut builder = Builder::new();
        // Each stream has its own bound. A few slow readers must not use up the window of all.
        builder
            .initial_window_size(1 << 20)
            .initial_connection_window_size(1 << 30);
        // Until the upstream has told its limit, this is the least that RFC 9113 section 6.5.2
        // recommends.
        builder.initial_max_send_streams(100);
        builder
            .max_header_list_size(self.max_fields_size)
            .max_send_buffer_size(1 << 20)
            .enable_push(false);
        let (sender, connection) = builder
            .handshake(self.dialer.dial().await?.into_inner())
            .await?;
        tokio::spawn(connection);
        Ok(Arc::new(sender.into()))
    }

    fn current(&self) -> MutexGuard<'_, Slot> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// It fails if the connection has closed.
async fn take_turn(connection: &Connection) -> Result<Turn, h2::Error> {
    let mut turn = connection.clone().lock_owned().await;
    poll_fn(|cx| turn.poll_ready(cx)).await?;
    Ok(turn)
}

/// Leaves `head` as HTTP/2 has it.
fn adapt_head(head: &mut Parts, body: &Body) -> Result<(), BoxError> {
    head.version = Version::HTTP_2;
    if let Some(host) = head.headers.remove(HOST) {
        let mut url = std::mem::take(&mut head.uri).into_parts();
        url.authority = Some(host.as_bytes().try_into()?);
        head.uri = Uri::from_parts(url)?;
    }
    for name in [CONNECTION, TRANSFER_ENCODING, UPGRADE] {
        head.headers.remove(name);
    }
    let expects_body = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
    if let Some(length) = body
        .size_hint()
        .exact()
        .filter(|length| *length > 0 || expects_body)
    {
        head.headers.entry(CONTENT_LENGTH).or_insert(length.into());
    }
    Ok(())
}
