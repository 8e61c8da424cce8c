//! The admin port.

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
use crate::server::{self, Listener};

pub(super) struct Admin {
    pub(super) metrics: &'static Metrics,
    pub(super) is_draining: Arc<AtomicBool>,
    /// It shares the CRLs that are in force, which change between reloads too.
    pub(super) trust: TrustArgs,
    /// Whose token store to report on.
    pub(super) responder: Option<HttpsecServerLayer>,
}

impl Admin {
    pub(super) async fn serve(self, listener: Listener) {
        let admin = Arc::new(self);
        let app = service_fn(move |request| admin.clone().respond(request));
        server::accept(listener, app, &GracefulShutdown::new()).await;
    }

    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Body>, Infallible> {
        Ok(match (request.method(), request.uri().path()) {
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
        })
    }

    async fn health(&self) -> Response<Body> {
        if self.is_draining.load(Relaxed) {
            return plain_text(StatusCode::SERVICE_UNAVAILABLE, "draining");
        }
        if let Some(responder) = &self.responder
            && let Err(error) = responder.check_token_store().await
        {
            tracing::warn!("unhealthy: {:#}", anyhow::Error::from(error));
            return plain_text(StatusCode::SERVICE_UNAVAILABLE, "the token store is down");
        }
        plain_text(StatusCode::OK, "ok")
    }

    async fn metrics(&self) -> Response<Body> {
        let tokens = match &self.responder {
            // The other metrics matter most while the store is down.
            Some(responder) => responder.working_tokens().await.unwrap_or_default(),
            None => None,
        };
        let mut response = Response::new(self.metrics.encode(tokens, &self.trust.crls()).into());
        let format = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
        response.headers_mut().insert(CONTENT_TYPE, format);
        response
    }
}
