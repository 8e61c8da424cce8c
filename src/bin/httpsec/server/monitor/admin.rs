//! The admin port, which serves `/healthz` and `/metrics` with no authentication.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::header::{ALLOW, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper_util::server::graceful::GracefulShutdown;
use tower::service_fn;
use tower_httpsec::HttpsecServerLayer;
use tower_httpsec::httpsec::Body;

use super::Metrics;
use crate::options::trust::TrustArgs;
use crate::proxy::plain_text;
use crate::server::{Listener, connection};

pub(super) struct Admin {
    pub(super) metrics: &'static Metrics,
    /// The supervisor sets this when the server is told to stop.
    pub(super) is_draining: Arc<AtomicBool>,
    pub(super) sources: AdminSources,
}

/// The parts of a command that the admin port asks for their state, each time that it is called.
pub(crate) struct AdminSources {
    /// Knows the CRLs that are in force. Fetched ones change between reloads too.
    pub(crate) trust: TrustArgs,
    /// The layer whose token store is checked and counted. Only a gateway with HTTPsec has one.
    pub(crate) server_layer: Option<HttpsecServerLayer>,
}

impl Admin {
    pub(super) async fn serve(self, listener: Listener) {
        let admin = Arc::new(self);
        let app = service_fn(move |request| admin.clone().respond(request));
        // The admin port is never drained: it serves until the process exits.
        connection::accept_all(listener, app, &GracefulShutdown::new()).await;
    }

    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        let response = match (request.method(), request.uri().path()) {
            (&Method::GET | &Method::HEAD, "/healthz") => self.health().await,
            (&Method::GET | &Method::HEAD, "/metrics") => self.metrics().await,
            (_, "/healthz" | "/metrics") => {
                let mut response = plain_text(StatusCode::METHOD_NOT_ALLOWED, "use GET");
                response
                    .headers_mut()
                    .insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
                response
            }
            _ => plain_text(StatusCode::NOT_FOUND, "there are /healthz and /metrics"),
        };
        Ok(response)
    }

    async fn health(&self) -> Response<Body> {
        if self.is_draining.load(Relaxed) {
            return plain_text(StatusCode::SERVICE_UNAVAILABLE, "draining");
        }
        if let Some(layer) = &self.sources.server_layer
            && let Err(error) = layer.check_token_store().await
        {
            tracing::warn!("unhealthy: {:#}", anyhow::Error::from(error));
            return plain_text(StatusCode::SERVICE_UNAVAILABLE, "the token store is down");
        }
        plain_text(StatusCode::OK, "ok")
    }

    async fn metrics(&self) -> Response<Body> {
        let tokens = match &self.sources.server_layer {
            // If the store is down, only this count is left out. The others matter most just then.
            Some(layer) => layer.working_tokens().await.unwrap_or_default(),
            None => None,
        };
        let text = self.metrics.encode(tokens, &self.sources.trust.crls());

        let mut response = Response::new(text.into());
        let format = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
        response.headers_mut().insert(CONTENT_TYPE, format);
        response
    }
}
