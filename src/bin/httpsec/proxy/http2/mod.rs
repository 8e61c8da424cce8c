//! HTTP/2 with no TLS to the upstream, on one connection.

use std::sync::{Arc, Mutex, PoisonError};

use http::header::HOST;
use http::{Request, Response, Uri};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::TokioExecutor;
use tokio::sync::OnceCell;
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;

use super::dial::Dialer;

pub(crate) struct Http2 {
    dialer: Dialer,
    current: Mutex<Arc<OnceCell<SendRequest<Body>>>>,
}

impl Http2 {
    pub(super) fn new(dialer: Dialer) -> Self {
        Self { dialer, current: Mutex::default() }
    }

    pub(super) async fn send(&self, mut request: Request<Body>) -> Result<Response<Body>, BoxError> {
        if let Some(host) = request.headers_mut().remove(HOST) {
            let mut url = std::mem::take(request.uri_mut()).into_parts();
            url.authority = Some(host.as_bytes().try_into()?);
            *request.uri_mut() = Uri::from_parts(url)?;
        }
        let sent = match self.sender().await?.try_send_request(request).await {
            Ok(response) => Ok(response),
            // Only a request of which nothing was written comes back.
            Err(mut error) => match error.take_message() {
                Some(unsent) => self.sender().await?.send_request(unsent).await,
                None => Err(error.into_error()),
            },
        };
        Ok(sent?.map(Body::new))
    }

    async fn sender(&self) -> Result<SendRequest<Body>, BoxError> {
        let cell = {
            let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
            if current.get().is_some_and(SendRequest::is_closed) {
                *current = Arc::default();
            }
            current.clone()
        };
        cell.get_or_try_init(|| self.connect()).await.cloned()
    }

    async fn connect(&self) -> Result<SendRequest<Body>, BoxError> {
        let mut builder = Builder::new(TokioExecutor::new());
        // Each stream has its own bound. A few slow readers must not use up the window of all.
        builder.initial_stream_window_size(1 << 20).initial_connection_window_size(1 << 30);
        let (sender, connection) = builder.handshake(self.dialer.dial().await?).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}
