//! Sending one request under an arrangement, and verifying its response (section 7.4).

use http::header::EXPECT;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use hyper::upgrade::OnUpgrade;

use super::pool::Lease;
use super::refusal;
use crate::httpsec::body::standard::Spool;
use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::standard::{Digest, Exchange, Header, Kind, remove_ours};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Body, Error, ErrorKind, Peer, UnauthenticatedBody, upgrade};
use crate::support::task::boxed_slow_path;

/// A request's body, held so that it can be sent again.
pub(super) enum Payload {
    Plain(Spool, Digest),
    /// Each arrangement has its own key.
    ToCipher(Spool),
    Stream(Body),
}

pub(super) enum Answer {
    Verified(Response<Body>),
    Challenge(Error),
}

impl Settings {
    pub(super) async fn exchange(
        &self,
        lease: &mut Lease<'_>,
        destination: &Destination,
        mut head: Parts,
        payload: &mut Payload,
        transport: &mut impl Transport,
    ) -> Result<Answer, Error> {
        let approval = lease.approval.clone();
        // 100 Continue would be a response of its own.
        let (arrangement, count) = lease.spend_count(if head.headers.contains_key(EXPECT) {
            2
        } else {
            1
        });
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
                let (body, cipher) = (spool.clone().into_body(), Some(exchange.request_cipher()));
                let (spool, digest) = self
                    .standard
                    .spooler
                    .protect(body, &mut head.headers, cipher)
                    .await?;
                (spool.into_body(), Some(digest))
            }
            Payload::Stream(body) => (std::mem::take(body), None),
        };
        exchange
            .seal_request(&mut head.headers, digest.as_ref())
            .map_err(|error| match error.kind() {
                ErrorKind::Malformed => error.with_kind(ErrorKind::InvalidRequest),
                _ => error,
            })?;
        arrangement.route.add_to(&mut head.headers);
        let request = Request::from_parts(head, body.guarded_by(&approval));
        let answer = match transport.send(request).await {
            Ok(response) => {
                self.verify(
                    &exchange,
                    &arrangement.peer,
                    &approval,
                    destination,
                    response,
                )
                .await
            }
            Err(error) => Err(approval.explain(error)),
        };
        lease.settle(matches!(answer, Ok(Answer::Verified(_))));
        answer
    }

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
            let message = "the response has no digest, as in an endless stream, and this client does not allow unauthenticated streams";
            return Err(Error::new(ErrorKind::MissingDigest, message));
        }
        if head.status.is_informational()
            || (exchange.method == Method::CONNECT && head.status.is_success())
        {
            self.check_stream("a protocol upgrade")?;
            head.extensions.insert(UnauthenticatedBody);
        }
        if let Some(upgrade) = head.extensions.get_mut::<OnUpgrade>() {
            *upgrade = boxed_slow_path(|| upgrade::guarded(upgrade.clone(), approval)).await;
        }
        remove_ours(&mut head.headers);
        let message = (&mut head.headers, &mut head.extensions);
        let body = self
            .standard
            .spooler
            .open(
                body.guarded_by(approval),
                message,
                verified,
                self.standard.ciphers,
            )
            .await?;
        approval.confirm().await?;
        head.extensions.insert(peer.clone());
        Ok(Answer::Verified(Response::from_parts(head, body)))
    }

    pub(super) fn check_stream(&self, what: &str) -> Result<(), Error> {
        let cause = match (self.standard.allows_streams, self.standard.ciphers) {
            (true, false) => return Ok(()),
            (true, true) => "cannot be ciphered",
            (false, _) => "has no digest, and this client does not allow unauthenticated streams",
        };
        Err(Error::new(
            ErrorKind::Streaming,
            format_args!("{what} {cause}"),
        ))
    }
}
