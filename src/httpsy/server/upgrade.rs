//! Decides what a cleartext request gets: the upgrade, a redirectory's answer, a refusal, or the
//! inner service.

use std::io;
use std::sync::Arc;

use http::header::{CONNECTION, CONTENT_LENGTH, RETRY_AFTER, TRANSFER_ENCODING, UPGRADE};
use http::{Method, Request, Response, StatusCode, Version};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use rustls::ServerConfig;
use tokio::io::AsyncWriteExt;
use tokio::sync::OwnedSemaphorePermit;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::connection::Application;
use super::identities::Choice;
use super::layer::Settings;
use crate::httpsy::redirectory::requested_key_id;
use crate::httpsy::{TLS_TOKENS, is_tls_token};
use crate::support::headers;

/// The response to the upgrade request itself, which is sent inside TLS (RFC 2817 section 3.3).
/// `ipptool` waits for it before it sends a request.
const ANSWER_IN_TLS: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

impl Settings {
    /// Returns the layer's own answer, or `None` if the request should go to the inner service.
    ///
    /// `make_app` gives the service to run inside TLS. It is called only for an upgrade.
    pub(super) fn intercept<B, A: Application>(
        self: &Arc<Self>,
        request: &mut Request<B>,
        make_app: impl FnOnce() -> A,
    ) -> Option<Response<&'static str>> {
        let tls_token = headers::items(request.headers(), &UPGRADE)
            .find(|item| is_tls_token(item))
            .map(<[u8]>::to_vec);
        if let Some(token) = &tls_token
            && may_upgrade(request)
        {
            return Some(self.upgrade(request, token, make_app));
        }
        if !self.allows_cleartext {
            return Some(required());
        }

        // The offer of TLS is declined, so the inner service is not shown it.
        if tls_token.is_some() {
            request.headers_mut().remove(UPGRADE);
        }
        None
    }

    /// Answers an upgrade request. With a 101, it also spawns the task that serves the connection
    /// from then on. `token` is the client's name for TLS, which the 101 repeats.
    fn upgrade<B, A: Application>(
        self: &Arc<Self>,
        request: &mut Request<B>,
        token: &[u8],
        make_app: impl FnOnce() -> A,
    ) -> Response<&'static str> {
        let Some(choice) = self.choose_identity(request) else {
            return self.redirectory.answer(request.headers());
        };

        // The extensions pass to every request inside TLS, except those that describe the upgrade
        // request and not its connection.
        let mut extensions = std::mem::take(request.extensions_mut());
        #[cfg(feature = "axum")]
        extensions.remove::<axum::extract::OriginalUri>();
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

        // Subscribing before the check means that `shutdown` either is seen here, or waits for this
        // connection.
        let stopping = self.stopping.subscribe();
        let permit = match self.handshakes.clone().try_acquire_owned() {
            Ok(permit) if !*stopping.borrow() => permit,
            _ => {
                return respond(
                    StatusCode::SERVICE_UNAVAILABLE,
                    [(RETRY_AFTER, b"1")],
                    "too many handshakes, or shutting down\n",
                );
            }
        };

        let settings = self.clone();
        let app = make_app();
        extensions.insert(choice.secured);
        let handshake = accept_tls(on_upgrade, choice.config, permit);
        tokio::spawn(async move { settings.serve(handshake, app, extensions, stopping).await });

        let protocols = [token, b", HTTP/1.1"].concat();
        respond(
            StatusCode::SWITCHING_PROTOCOLS,
            [(UPGRADE, &protocols), (CONNECTION, b"Upgrade")],
            "",
        )
    }

    /// The identity for an upgrade request. Returns `None` if its key-id is malformed or is not
    /// held here, and the redirectory answers both cases.
    fn choose_identity<B>(&self, request: &Request<B>) -> Option<Choice> {
        match requested_key_id(request.headers()) {
            Ok(Some(key_id)) => self.identities.by_key_id(key_id),
            Ok(None) => Some(self.identities.by_name(None)),
            Err(_) => None,
        }
    }
}

/// Takes the connection over from hyper, runs the TLS handshake, and answers the upgrade request.
/// The permit is held until all of that is done.
async fn accept_tls(
    on_upgrade: OnUpgrade,
    config: Arc<ServerConfig>,
    _permit: OwnedSemaphorePermit,
) -> io::Result<TlsStream<TokioIo<Upgraded>>> {
    // Any cleartext that was sent behind the upgrade request goes to rustls, which refuses it.
    let cleartext = TokioIo::new(on_upgrade.await.map_err(io::Error::other)?);
    let mut stream = TlsAcceptor::from(config).accept(cleartext).await?;

    stream.write_all(ANSWER_IN_TLS).await?;
    stream.flush().await?;
    Ok(stream)
}

/// Whether `request` is a bodiless `OPTIONS *` that asks for an upgrade.
///
/// No other request is upgraded. It would be answered inside TLS although it came in cleartext,
/// where an intermediary could have chosen it.
fn may_upgrade<B>(request: &Request<B>) -> bool {
    let headers = request.headers();
    request.method() == Method::OPTIONS
        && request.version() == Version::HTTP_11
        && request.uri() == "*"
        && headers::lists(headers, &CONNECTION, "upgrade")
        && !headers.contains_key(TRANSFER_ENCODING)
        && headers.get_all(CONTENT_LENGTH).iter().all(|len| len == "0")
}

/// The 426 that tells a cleartext client to upgrade (RFC 2817 section 4.2).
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
    let mut response = Response::builder().status(status);
    for (name, value) in headers {
        response = response.header(name, value);
    }
    response.body(text).expect("the parts are valid")
}
