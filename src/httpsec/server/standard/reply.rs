//! Protecting the response to a verified request.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::response::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use http_body::Body as _;

use crate::httpsec::body::is_endless;
use crate::httpsec::protocol::standard::{Count, Digest, Exchange, Keys, remove_ours};
use crate::httpsec::server::rejection;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::TokenEntry;
use crate::httpsec::trust::Approval;
use crate::httpsec::{Body, Error, ErrorKind};
use crate::primitives::hash::sha256;
use crate::support::task::boxed_slow_path;

/// The right to answer one request under its arrangement.
pub(super) struct Reply {
    arrangement: Arc<TokenEntry<Keys>>,
    pub(super) approval: Approval,
    /// The token, then the URL.
    text: String,
    token_len: usize,
    method: Method,
    count: Count,
    is_ciphered: bool,
}

impl Reply {
    pub(super) fn new(
        arrangement: Arc<TokenEntry<Keys>>,
        approval: Approval,
        (token, url): (&str, &str),
        method: Method,
        count: Count,
        is_ciphered: bool,
    ) -> Self {
        let text = [token, url].concat();
        Self {
            arrangement,
            approval,
            text,
            token_len: token.len(),
            method,
            count,
            is_ciphered,
        }
    }

    /// Protects the application's response or, failing that, a 500 that says why.
    pub(super) async fn seal(
        &self,
        responder: &Responder,
        response: Response<Body>,
    ) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        let protected = self.protect(responder, &mut head, body).await;
        if let Err(reason) = self.approval.confirm().await {
            return rejection::cut(reason);
        }
        match protected {
            Ok(body) => Response::from_parts(head, body.guarded_by(&self.approval)),
            // Never 503: the request has run, and must not be invited again.
            Err(error) => {
                boxed_slow_path(|| {
                    self.explain(responder, StatusCode::INTERNAL_SERVER_ERROR, error)
                })
                .await
            }
        }
    }

    /// Tells the requester, under the arrangement, why its body was refused.
    pub(super) async fn refuse(&self, responder: &Responder, error: Error) -> Response<Body> {
        self.explain(responder, rejection::status_of(&error), error)
            .await
    }

    async fn explain(
        &self,
        responder: &Responder,
        status: StatusCode,
        error: Error,
    ) -> Response<Body> {
        let (mut head, reason) = rejection::explanation(status, error);
        // The size limit may be below the length of the reason.
        let body = match self.protect(responder, &mut head, reason).await {
            Ok(body) => body,
            Err(_) => self
                .protect(responder, &mut head, Body::empty())
                .await
                .unwrap_or_default(),
        };
        Response::from_parts(head, body)
    }

    async fn protect(
        &self,
        responder: &Responder,
        head: &mut Parts,
        body: Body,
    ) -> Result<Body, Error> {
        remove_ours(&mut head.headers);
        match head.status {
            // Under an arrangement, 401 is the protocol's own.
            StatusCode::UNAUTHORIZED => head.status = StatusCode::FORBIDDEN,
            // nginx drops it from a 204 and Go's proxies from a 304, which would break the MAC.
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => {
                drop(head.headers.remove(CONTENT_TYPE))
            }
            _ => {}
        }
        let is_upgrade = head.status.is_informational()
            || (self.method == Method::CONNECT && head.status.is_success());
        let is_bodiless = self.method == Method::HEAD
            || matches!(
                head.status,
                StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
            );
        let (body, digest) = if is_bodiless && !is_upgrade {
            (self.strip(head, &body), Some(sha256(&[])))
        } else if is_upgrade || is_endless(&head.headers, &head.extensions, &body) {
            self.check_stream(
                responder,
                if is_upgrade {
                    "a protocol upgrade"
                } else {
                    "an endless stream"
                },
            )?;
            (body.unauthenticated(&mut head.headers), None)
        } else {
            let cipher = self.is_ciphered.then(|| self.exchange().response_cipher());
            let (spool, digest): (_, Digest) = responder
                .standard
                .spooler
                .protect(body, &mut head.headers, cipher)
                .await?;
            (spool.into_body(), Some(digest))
        };
        if !is_bodiless
            && !is_upgrade
            && !body.is_end_stream()
            && !head.headers.contains_key(CONTENT_TYPE)
        {
            // Go's proxies would guess one. This is what a recipient assumes of a body with none.
            let unknown = const { HeaderValue::from_static("application/octet-stream") };
            head.headers
                .try_insert(CONTENT_TYPE, unknown)
                .map_err(Error::malformed)?;
        }
        self.exchange().seal_response(
            head.status,
            &mut head.headers,
            digest.as_ref(),
            http_date(),
        )?;
        Ok(body)
    }

    /// The answer to HEAD still tells the length of the body that it leaves out.
    fn strip(&self, head: &mut Parts, body: &Body) -> Body {
        let has_length = self.method == Method::HEAD
            && !matches!(
                head.status,
                StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
            );
        if let Some(len) = body
            .size_hint()
            .exact()
            .filter(|len| has_length && *len > 0)
        {
            let _ = head
                .headers
                .try_entry(CONTENT_LENGTH)
                .map(|entry| entry.or_insert(len.into()));
        }
        // axum would give an empty body a length of 0.
        if has_length && body.size_hint().exact().is_none() {
            Body::empty_of_unknown_length()
        } else {
            Body::empty()
        }
    }

    /// Whether the response may be an endless stream or a protocol upgrade.
    pub(super) fn may_stream(&self, responder: &Responder) -> bool {
        responder.standard.allows_streams && !self.is_ciphered
    }

    fn check_stream(&self, responder: &Responder, what: &str) -> Result<(), Error> {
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
        let (token, url) = self.text.split_at(self.token_len);
        Exchange {
            keys: &self.arrangement.keys,
            token,
            url,
            method: &self.method,
            count: self.count,
        }
    }
}

/// The time now, formatted once a second on each thread.
pub(super) fn http_date() -> HeaderValue {
    thread_local! {
        static LAST: RefCell<(u64, HeaderValue)> = const { RefCell::new((u64::MAX, HeaderValue::from_static(""))) };
    }
    let now = SystemTime::now().max(UNIX_EPOCH);
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LAST.with_borrow_mut(|last| {
        if last.0 != second {
            *last = (
                second,
                httpdate::fmt_http_date(now)
                    .try_into()
                    .expect("a date is ASCII"),
            );
        }
        last.1.clone()
    })
}
