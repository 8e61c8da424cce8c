//! Sending one request under an arrangement, and verifying its response (section 7.4).

use http::header::EXPECT;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use hyper::upgrade::OnUpgrade;

use super::pool::Lease;
use super::refusal;
use crate::httpsec::body::standard::Spool;
use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::settings::{Settings, StandardSettings};
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::standard::{Digest, Exchange, Header, Kind, remove_ours};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Body, Error, ErrorKind, Peer, UnauthenticatedBody, upgrade};
use crate::support::headers;
use crate::support::task::boxed_slow_path;

/// A request's body, held so that it can be sent again.
pub(super) enum Payload {
    /// A body that travels as it is, with its digest.
    Plain(Spool, Digest),
    /// Plaintext that is ciphered anew for each send, since each arrangement has its own key.
    ToCipher(Spool),
    /// An endless body. It has no digest, and can be sent only once.
    Stream(Body),
}

/// What came back for one send.
pub(super) enum Answer {
    Verified(Response<Body>),
    /// The responder does not accept the arrangement. The error is for a call that gives up here.
    Challenge(Error),
}

impl Settings {
    /// Sends the request once, under the arrangement of `lease`.
    pub(super) async fn exchange(
        &self,
        lease: &mut Lease<'_>,
        destination: &Destination,
        mut head: Parts,
        payload: &mut Payload,
        transport: &mut impl Transport,
    ) -> Result<Answer, Error> {
        let approval = lease.approval.clone();
        // A 100 Continue would be a response of its own, with a count of its own.
        let may_get_continue = headers::has_rare(&head.headers, &EXPECT);
        let responses = if may_get_continue { 2 } else { 1 };
        let (arrangement, count) = lease.spend_count(responses);
        let method = head.method.clone();
        let exchange = Exchange {
            keys: &arrangement.keys,
            token: &arrangement.token,
            url: &destination.url,
            method: &method,
            count,
        };

        let (body, digest) = match payload {
            Payload::Plain(spool, digest) => (spool.clone().into_body(), Some(*digest)),
            Payload::ToCipher(spool) => {
                let plaintext = spool.clone().into_body();
                let cipher = Some(exchange.request_cipher());
                let spooler = &self.standard.spooler;
                let (spool, digest) = spooler
                    .protect(plaintext, &mut head.headers, cipher)
                    .await?;
                (spool.into_body(), Some(digest))
            }
            Payload::Stream(body) => (std::mem::take(body), None),
        };
        exchange
            .protect_request(&mut head.headers, digest.as_ref())
            .map_err(|error| match error.kind() {
                // The malformed header is the caller's, and not a peer's.
                ErrorKind::Malformed => error.with_kind(ErrorKind::InvalidRequest),
                _ => error,
            })?;
        arrangement.route.add_to(&mut head.headers);

        let request = Request::from_parts(head, body.guarded_by(&approval));
        let answer = match transport.send(request).await {
            Ok(response) => {
                let peer = &arrangement.peer;
                self.verify(&exchange, peer, &approval, destination, response)
                    .await
            }
            Err(error) => Err(approval.explain(error)),
        };
        lease.note_outcome(matches!(answer, Ok(Answer::Verified(_))));
        answer
    }

    /// Checks the MAC of a response and the digest of its body.
    async fn verify(
        &self,
        exchange: &Exchange<'_>,
        peer: &Peer,
        approval: &Approval,
        destination: &Destination,
        response: Response<Body>,
    ) -> Result<Answer, Error> {
        let (mut head, body) = response.into_parts();
        let verified = match (Header::of_response(&head.headers)?, head.status) {
            (None, _) => return Err(refusal::unprotected(destination, &head)),
            (Some(header), StatusCode::UNAUTHORIZED) if header.kind == Kind::Challenge => {
                return Ok(Answer::Challenge(refusal::challenged(destination, &head)));
            }
            (Some(header), status)
                if header.kind == Kind::Continue && status != StatusCode::UNAUTHORIZED =>
            {
                exchange.verify_response(&header, status, &head.headers)?
            }
            (Some(_), status) => {
                return Err(Error::malformed(format_args!(
                    "a {status} response cannot have this kind of HTTPsec header"
                )));
            }
        };

        if verified.digest.is_none() && !self.standard.allows_streams {
            let message = "the response has no digest, as in an endless stream, and this client \
                           does not allow unauthenticated streams";
            return Err(Error::new(ErrorKind::MissingDigest, message));
        }
        let is_upgrade = head.status.is_informational()
            || (exchange.method == Method::CONNECT && head.status.is_success());
        if is_upgrade {
            self.check_stream("a protocol upgrade")?;
            head.extensions.insert(UnauthenticatedBody);
        }
        if let Some(upgrade) = head.extensions.get_mut::<OnUpgrade>() {
            *upgrade = boxed_slow_path(|| upgrade::guarded(upgrade.clone(), approval)).await;
        }

        remove_ours(&mut head.headers);
        let StandardSettings {
            spooler, ciphers, ..
        } = &self.standard;
        let body = body.guarded_by(approval);
        let body = spooler
            .open(
                body,
                &mut head.headers,
                &mut head.extensions,
                verified,
                *ciphers,
            )
            .await?;
        // The responder may have lost trust while the response was under way.
        approval.confirm().await?;
        head.extensions.insert(peer.clone());
        Ok(Answer::Verified(Response::from_parts(head, body)))
    }

    /// Fails unless the settings let `what` pass with only its head authenticated.
    pub(super) fn check_stream(&self, what: &str) -> Result<(), Error> {
        let cause = if !self.standard.allows_streams {
            "has no digest, and this client does not allow unauthenticated streams"
        } else if self.standard.ciphers {
            "cannot be ciphered"
        } else {
            return Ok(());
        };
        let message = format_args!("{what} {cause}");
        Err(Error::new(ErrorKind::Streaming, message))
    }
}
