//! Verifying a continuation request (section 7.3).

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, EXPECT, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, Method, Response};
use hyper::upgrade::OnUpgrade;
use tokio::time::Instant;

use super::reply::Reply;
use crate::httpsec::protocol::ROUTE;
use crate::httpsec::protocol::standard::{
    CIPHER_CODING, ContinuationRequest, Exchange, Header, Verified,
};
use crate::httpsec::server::extensions::SignedUrl;
use crate::httpsec::server::rejection;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::{Token, TokenEntry, unknown_token};
use crate::httpsec::{Body, Error, ErrorKind, Identity, UnauthenticatedBody, upgrade};
use crate::support::headers;
use crate::support::task::boxed_slow_path;

pub(super) enum Resumed {
    Verified(Body, Reply),
    /// The head has passed, and the body has not.
    Refused(Box<Response<Body>>),
}

impl Responder {
    /// An error is one that the requester cannot be told of under the arrangement.
    pub(super) async fn resume(
        &self,
        header: &Header<'_>,
        head: &mut Parts,
        body: Body,
        identity: &Identity,
    ) -> Result<Resumed, Error> {
        self.check_dialect(header.dialect)?;
        let request = ContinuationRequest::parse(header)?;
        let token = Token::decode(request.token).ok_or_else(unknown_token)?;
        let outcome = self
            .verify(&request, header, token, head, body, identity)
            .await;
        let must_end = |error: &Error| match error.kind() {
            ErrorKind::UnknownToken | ErrorKind::Unavailable => false,
            ErrorKind::UntrustedPeer => true,
            _ => self.standard.flushes_on_failure,
        };
        // A request can fail before its token is looked up, and must not end a sealed one.
        if outcome.as_ref().is_err_and(must_end)
            && boxed_slow_path(|| self.tokens.get_standard(token, Instant::now()))
                .await?
                .is_some()
        {
            boxed_slow_path(|| self.tokens.remove(token)).await?;
        }
        outcome
    }

    async fn verify(
        &self,
        request: &ContinuationRequest<'_>,
        header: &Header<'_>,
        token: Token,
        head: &mut Parts,
        body: Body,
        identity: &Identity,
    ) -> Result<Resumed, Error> {
        self.check_url(request.url, head)?;
        let now = Instant::now();
        let found = self
            .tokens
            .get_standard(token, now)
            .await?
            .filter(|found| found.responder == *identity.id());
        let arrangement = found.ok_or_else(unknown_token)?;
        let TokenEntry { keys, peer, .. } = &*arrangement;
        if keys.dialect != header.dialect {
            return Err(Error::malformed("the token began in the other dialect"));
        }
        let ContinuationRequest {
            token: token_text,
            url,
            count,
            ..
        } = *request;
        let exchange = Exchange {
            keys,
            token: token_text,
            url,
            method: &head.method,
            count,
        };
        let verified = exchange.verify_request(request, &head.headers)?;
        self.check_digest_is_there(&verified)?;
        // The approval is taken before the count advances, so that `end_tokens` reaches this
        // request through one of them.
        let approval = self.verifier.confirm(peer, now).await?;
        self.tokens.advance(token, count, now).await?;

        let wants_cipher = take_cipher_coding(&mut head.headers);
        let peer = peer.clone();
        let body = body.guarded_by(&approval);
        let reply = Reply::new(
            arrangement,
            approval,
            (token_text, url),
            head.method.clone(),
            count,
            wants_cipher || self.standard.requires_cipher,
        );
        let message = (&mut head.headers, &mut head.extensions);
        let opened = self
            .standard
            .spooler
            .open(body, message, verified, self.standard.requires_cipher)
            .await;
        if let Err(reason) = reply.approval.confirm().await {
            return Ok(Resumed::Refused(Box::new(rejection::cut(reason))));
        }
        match opened {
            Ok(body) => {
                // It has been met, and an inner proxy must not pass it on.
                head.headers.remove(EXPECT);
                head.headers.remove(ROUTE);
                if self.standard.allows_streams
                    && (head.headers.contains_key(UPGRADE) || head.method == Method::CONNECT)
                {
                    head.extensions.insert(UnauthenticatedBody);
                }
                if let Some(upgrade) = head.extensions.get_mut::<OnUpgrade>() {
                    *upgrade = if reply.may_stream(self) {
                        boxed_slow_path(|| upgrade::guarded(upgrade.clone(), &reply.approval)).await
                    } else {
                        // hyper hands over the connection when it ends, even after the 500 that
                        // takes the 101's place.
                        upgrade::refused()
                    };
                }
                head.extensions.insert(peer);
                head.extensions
                    .insert(SignedUrl(Bytes::copy_from_slice(url.as_bytes())));
                Ok(Resumed::Verified(body, reply))
            }
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::BadDigest | ErrorKind::MissingDigest
                ) =>
            {
                Err(error)
            }
            Err(error) => Ok(Resumed::Refused(Box::new(
                boxed_slow_path(|| reply.refuse(self, error)).await,
            ))),
        }
    }

    fn check_digest_is_there(&self, verified: &Verified) -> Result<(), Error> {
        if verified.digest.is_none() && !self.standard.allows_streams {
            return Err(Error::new(
                ErrorKind::MissingDigest,
                "the request has no digest, and unauthenticated streams are not allowed",
            ));
        }
        Ok(())
    }
}

/// Whether the requester accepts a ciphered response. The application is not to see that coding.
fn take_cipher_coding(headers: &mut HeaderMap) -> bool {
    let is_cipher =
        |item: &&[u8]| headers::essence(item).eq_ignore_ascii_case(CIPHER_CODING.as_bytes());
    if headers
        .get_all(ACCEPT_ENCODING)
        .iter()
        .all(|line| line.len() < CIPHER_CODING.len())
    {
        return false;
    }
    let Some(item) = headers::items(headers, &ACCEPT_ENCODING).find(is_cipher) else {
        return false;
    };
    let weight = item
        .split(|byte| *byte == b'=')
        .nth(1)
        .and_then(|weight| str::from_utf8(weight).ok()?.trim().parse().ok());
    let others =
        headers::join(headers::items(headers, &ACCEPT_ENCODING).filter(|item| !is_cipher(item)));
    if others.is_empty() {
        headers.remove(ACCEPT_ENCODING);
    } else {
        headers.insert(ACCEPT_ENCODING, others);
    }
    weight != Some(0f32)
}
