//! Protects the response to a verified request (section 3.2.2).
//!
//! The MAC in the head covers the body's digest, so the whole body is held, and perhaps ciphered,
//! before any of the response is sent.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use http_body::Body as _;

use super::date::http_date;
use crate::httpsec::body::standard::is_endless;
use crate::httpsec::protocol::standard::{ContinuationRequest, Count, Exchange, Keys, remove_ours};
use crate::httpsec::server::rejection;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::TokenEntry;
use crate::httpsec::trust::Approval;
use crate::httpsec::{Body, Error, ErrorKind, Peer};
use crate::primitives::hash::sha256;
use crate::support::task::boxed_slow_path;

/// What it takes to protect the response to one request, whose count has just advanced.
///
/// The response's MAC covers the request's token, URL and method, and the count after the
/// request's. That binds the two together.
pub(super) struct Reply {
    /// The token's keys and its peer.
    entry: Arc<TokenEntry<Keys>>,
    /// The layer's trust in the peer, which the bodies in both directions confirm as they are read.
    pub(super) approval: Approval,
    /// The token, as the request wrote it.
    token: String,
    /// The URL that the requester signed.
    url: String,
    method: Method,
    count: Count,
    /// Whether the response's body is to be ciphered.
    is_ciphered: bool,
}

/// What follows the head of a response, which decides how it can be protected.
#[derive(Clone, Copy)]
enum Content {
    /// Nothing follows, whatever body the application gave.
    Absent,
    /// A body that ends, and so can have a digest.
    Finite,
    /// A body that does not end, such as a stream of events.
    Endless,
    /// Another protocol takes over the connection.
    Upgrade,
}

impl Reply {
    /// The reply is boxed, since it is handed on through several futures, each of which would copy
    /// it.
    pub(super) fn new(
        entry: Arc<TokenEntry<Keys>>,
        approval: Approval,
        request: &ContinuationRequest<'_>,
        method: Method,
        is_ciphered: bool,
    ) -> Box<Self> {
        Box::new(Self {
            entry,
            approval,
            token: request.token.to_owned(),
            url: request.url.to_owned(),
            method,
            count: request.count,
            is_ciphered,
        })
    }

    pub(super) fn peer(&self) -> &Peer {
        &self.entry.peer
    }

    pub(super) fn url(&self) -> &str {
        &self.url
    }

    /// Whether the response may be an endless stream or a protocol upgrade.
    pub(super) fn may_stream(&self, responder: &Responder) -> bool {
        responder.standard.allows_streams && !self.is_ciphered
    }

    /// Protects the application's response or, failing that, a 500 that says why.
    pub(super) async fn protect(
        &self,
        responder: &Responder,
        response: Response<Body>,
    ) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        let protected = self.protect_parts(responder, &mut head, body).await;

        // The peer may have lost its trust while the application ran, or while the body was held.
        if let Err(reason) = self.approval.confirm().await {
            return rejection::cut(reason);
        }

        match protected {
            Ok(body) => Response::from_parts(head, body.guarded_by(&self.approval)),
            Err(error) => {
                // A 503 would invite the requester to send again a request that has run.
                let status = StatusCode::INTERNAL_SERVER_ERROR;
                boxed_slow_path(|| self.explain(responder, status, error)).await
            }
        }
    }

    /// Makes a protected response that tells the requester why its body was refused.
    pub(super) async fn refuse(&self, responder: &Responder, error: Error) -> Response<Body> {
        let status = rejection::status_of(&error);
        self.explain(responder, status, error).await
    }

    /// Makes a protected response whose body is the text of `error`.
    async fn explain(
        &self,
        responder: &Responder,
        status: StatusCode,
        error: Error,
    ) -> Response<Body> {
        let (mut head, reason) = rejection::explanation(status, error);
        let mut body = self.protect_parts(responder, &mut head, reason).await;
        if body.is_err() {
            // The size limit may be below the length of the reason.
            body = self
                .protect_parts(responder, &mut head, Body::empty())
                .await;
        }
        Response::from_parts(head, body.unwrap_or_default())
    }

    /// Adds this protocol's headers to `head`, and returns the body that is to be sent with it.
    async fn protect_parts(
        &self,
        responder: &Responder,
        head: &mut Parts,
        body: Body,
    ) -> Result<Body, Error> {
        remove_ours(&mut head.headers);
        // The requester takes a 401 for a challenge, so the application's own becomes a 403.
        if head.status == StatusCode::UNAUTHORIZED {
            head.status = StatusCode::FORBIDDEN;
        }
        // nginx drops `Content-Type` from a 204, and Go's proxies from a 304. The MAC covers it.
        if never_has_body(head.status) {
            head.headers.remove(CONTENT_TYPE);
        }

        let content = self.content_of(head, &body);
        let (body, digest) = match content {
            Content::Absent => (self.leave_out_body(head, &body), Some(sha256(&[]))),
            Content::Finite => {
                let cipher = self.is_ciphered.then(|| self.exchange().response_cipher());
                let spooler = &responder.standard.spooler;
                let (spool, digest) = spooler.protect(body, &mut head.headers, cipher).await?;
                (spool.into_body(), Some(digest))
            }
            Content::Endless => {
                self.check_may_stream(responder, "an endless stream")?;
                (body.unauthenticated(&mut head.headers), None)
            }
            Content::Upgrade => {
                self.check_may_stream(responder, "a protocol upgrade")?;
                (body.unauthenticated(&mut head.headers), None)
            }
        };

        if matches!(content, Content::Finite | Content::Endless) && !body.is_end_stream() {
            add_default_type(head)?;
        }
        let exchange = self.exchange();
        exchange.protect_response(head.status, &mut head.headers, digest.as_ref(), http_date())?;
        Ok(body)
    }

    fn content_of(&self, head: &Parts, body: &Body) -> Content {
        let opens_tunnel = self.method == Method::CONNECT && head.status.is_success();
        if head.status.is_informational() || opens_tunnel {
            Content::Upgrade
        } else if self.method == Method::HEAD || never_has_body(head.status) {
            Content::Absent
        } else if is_endless(&head.headers, &head.extensions, body) {
            Content::Endless
        } else {
            Content::Finite
        }
    }

    /// Returns an empty body to send in place of `body`. A response to HEAD still tells the length
    /// of what it leaves out, if that is known.
    fn leave_out_body(&self, head: &mut Parts, body: &Body) -> Body {
        if self.method != Method::HEAD || never_has_body(head.status) {
            return Body::empty();
        }
        let Some(len) = body.size_hint().exact() else {
            // For a plain empty body, axum would add a `Content-Length` of 0.
            return Body::empty_of_unknown_length();
        };

        if len > 0
            && let Ok(entry) = head.headers.try_entry(CONTENT_LENGTH)
        {
            entry.or_insert(len.into());
        }
        Body::empty()
    }

    /// Fails unless the response may go without a digest. `what` describes it for the error.
    fn check_may_stream(&self, responder: &Responder, what: &str) -> Result<(), Error> {
        if self.may_stream(responder) {
            return Ok(());
        }
        let cause = if responder.standard.allows_streams {
            "which cannot be ciphered"
        } else {
            "which has no digest, and the responder does not allow unauthenticated streams"
        };
        Err(Error::new(
            ErrorKind::Streaming,
            format_args!("the response is {what}, {cause}"),
        ))
    }

    fn exchange(&self) -> Exchange<'_> {
        Exchange {
            keys: &self.entry.keys,
            token: &self.token,
            url: &self.url,
            method: &self.method,
            count: self.count,
        }
    }
}

fn never_has_body(status: StatusCode) -> bool {
    matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// Gives a body with no `Content-Type` the type that a recipient would assume. Go's proxies would
/// otherwise guess a type and add it, which would break the MAC.
fn add_default_type(head: &mut Parts) -> Result<(), Error> {
    if !head.headers.contains_key(CONTENT_TYPE) {
        let unknown = const { HeaderValue::from_static("application/octet-stream") };
        head.headers
            .try_insert(CONTENT_TYPE, unknown)
            .map_err(Error::malformed)?;
    }
    Ok(())
}
