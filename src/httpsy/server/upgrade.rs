//! What a cleartext request gets.

use std::io;
use std::sync::Arc;

use http::header::{CONNECTION, CONTENT_LENGTH, RETRY_AFTER, TRANSFER_ENCODING, UPGRADE};
use http::{Method, Request, Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio_rustls::TlsAcceptor;

use super::connection::Application;
use super::layer::Settings;
use crate::httpsy::redirectory::requested_key_id;
use crate::httpsy::{TLS_TOKENS, is_tls_token};
use crate::support::headers;

/// RFC 2817 section 3.3: the upgrade request is answered inside TLS. `ipptool` waits for this.
const ANSWER: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

impl Settings {
    /// The layer's own answer, or `None` if the request is the inner service's.
    pub(super) fn intercept<B, A: Application>(
        self: &Arc<Self>,
        request: &mut Request<B>,
        app: impl FnOnce() -> A,
    ) -> Option<Response<&'static str>> {
        let offer = headers::items(request.headers(), &UPGRADE)
            .find(|item| is_tls_token(item))
            .map(<[u8]>::to_vec);
        match offer {
            Some(token) if may_upgrade(request) => Some(self.upgrade(request, &token, app)),
            _ if !self.allows_cleartext => Some(required()),
            Some(_) => {
                request.headers_mut().remove(UPGRADE);
                None
            }
            None => None,
        }
    }

    fn upgrade<B, A: Application>(
        self: &Arc<Self>,
        request: &mut Request<B>,
        token: &[u8],
        app: impl FnOnce() -> A,
    ) -> Response<&'static str> {
        let choice = match requested_key_id(request.headers()) {
            Ok(Some(key_id)) => self.identities.by_key_id(key_id),
            Ok(None) => Some(self.identities.by_name(None)),
            Err(_) => None,
        };
        let Some(choice) = choice else {
            return self.redirectory.answer(request.headers());
        };
        let mut extensions = std::mem::take(request.extensions_mut());
        let Some(on_upgrade) = extensions.remove::<OnUpgrade>() else {
            tracing::error!(
                "the server cannot upgrade connections; with hyper, serve them `with_upgrades`"
            );
            return respond(
                StatusCode::INTERNAL_SERVER_ERROR,
                [],
                "this server cannot upgrade connections\n",
            );
        };
        // These describe the upgrade request, and not its connection.
        #[cfg(feature = "axum")]
        extensions.remove::<axum::extract::OriginalUri>();
        let stopping = self.stopping.subscribe();
        let Some(permit) = self
            .handshakes
            .clone()
            .try_acquire_owned()
            .ok()
            .filter(|_| !*stopping.borrow())
        else {
            return respond(
                StatusCode::SERVICE_UNAVAILABLE,
                [(RETRY_AFTER, b"1")],
                "too many handshakes, or shutting down\n",
            );
        };

        let (settings, app) = (self.clone(), app());
        extensions.insert(choice.secured);
        tokio::spawn(async move {
            // Whatever was sent behind the request goes to rustls, which refuses it.
            let handshake = async move {
                let _permit = permit;
                let cleartext = TokioIo::new(on_upgrade.await.map_err(io::Error::other)?);
                let mut stream = TlsAcceptor::from(choice.config).accept(cleartext).await?;
                stream.write_all(ANSWER).await?;
                stream.flush().await.map(|()| stream)
            };
            settings.serve(handshake, app, extensions, stopping).await;
        });
        let protocols = [token, b", HTTP/1.1"].concat();
        respond(
            StatusCode::SWITCHING_PROTOCOLS,
            [(UPGRADE, &protocols), (CONNECTION, b"Upgrade")],
            "",
        )
    }
}

/// Only a bodiless `OPTIONS *`. Answering any other cleartext request inside TLS would let an
/// intermediary choose it.
fn may_upgrade<B>(request: &Request<B>) -> bool {
    let headers = request.headers();
    (request.method(), request.version()) == (&Method::OPTIONS, Version::HTTP_11)
        && request.uri() == "*"
        && headers::lists(headers, &CONNECTION, "upgrade")
        && !headers.contains_key(TRANSFER_ENCODING)
        && headers.get_all(CONTENT_LENGTH).iter().all(|len| len == "0")
}

/// RFC 2817 section 4.2.
pub(super) fn required() -> Response<&'static str> {
    let protocols = format!("{TLS_TOKENS}, HTTP/1.1");
    let text =
        "this resource needs TLS: use its httpsy URL, or upgrade with OPTIONS * (RFC 2817)\n";
    respond(
        StatusCode::UPGRADE_REQUIRED,
        [(UPGRADE, protocols.as_bytes()), (CONNECTION, b"Upgrade")],
        text,
    )
}

fn respond<const N: usize>(
    status: StatusCode,
    headers: [(http::HeaderName, &[u8]); N],
    text: &'static str,
) -> Response<&'static str> {
    let response = headers.into_iter().fold(
        Response::builder().status(status),
        |response, (name, value)| response.header(name, value),
    );
    response.body(text).expect("the parts are valid")
}
