//! Answers an initialization request, which is HTTPsec/1.0's handshake (section 7.1).
//!
//! The request is not signed. The response holds a secret that is encrypted to the claimed peer's
//! key, so only that peer can derive the keys and use the token.

use std::time::SystemTime;

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::date::http_date;
use super::dialect;
use crate::httpsec::certificate::{MEDIA_TYPE, Presented};
use crate::httpsec::peer::Standing;
use crate::httpsec::protocol::standard::{Header, InitRequest};
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::{Arrangement, ProtocolEntry, Token, TokenEntry};
use crate::httpsec::{Body, Claim, Error, ErrorKind, Identity, Outcome, Peer, Protocol};

/// An initialization request that has passed the checks which need no I/O and no public-key work.
pub(super) struct Initialization {
    request: InitRequest,
    /// The request's body, which may hold the requester's certificate.
    body: Body,
    /// The identity that the responder answers as.
    identity: Identity,
    /// Whether the responder's certificate can go in the response's body. For HEAD it cannot.
    can_answer_with_body: bool,
}

impl Initialization {
    /// Parses the request, and checks its dialect, its group and its URL.
    pub(super) fn check(
        responder: &Responder,
        header: &Header<'_>,
        head: &Parts,
        body: Body,
        identity: &Identity,
    ) -> Result<Self, Error> {
        dialect::check(&responder.standard, header.dialect)?;
        identity.check_for_standard()?;

        let request = InitRequest::parse(header)?;
        if !responder.standard.groups.contains(&request.group) {
            return Err(Error::new(
                ErrorKind::Unsupported,
                format_args!("the group {} is not enabled", request.group),
            ));
        }
        responder.check_url(&request.url, head)?;

        Ok(Self {
            request,
            body,
            identity: identity.clone(),
            can_answer_with_body: head.method != Method::HEAD,
        })
    }

    /// Does the key exchange, keeps the keys under a new token, and makes the response.
    pub(super) async fn answer(self, responder: &Responder) -> Result<Response<Body>, Error> {
        let Self {
            request,
            body,
            identity,
            can_answer_with_body,
        } = self;

        // The body is read before joining the queue, so that a slow sender holds no place there.
        let presented = Presented::read(request.from.certificate.as_deref(), body).await?;
        let _queue_permit = responder.join_handshake_queue()?;
        let peer = claimed_peer(responder, &request, presented).await?;

        // A local key signs on the worker. A remote key only starts to, and is awaited afterwards.
        let token = Token::generate();
        let signer = identity.clone();
        let peer_key = peer.public_key().clone();
        let accept_and_sign = move || {
            let directives = signer.directives(can_answer_with_body);
            let acceptance = request.accept(directives, &peer_key, &token.encode(), http_date())?;
            let signing = signer.sign(acceptance.to_sign());
            Ok::<_, Error>((acceptance, signing))
        };
        let (acceptance, signing) = responder.workers.run(accept_and_sign).await?;
        let (headers, keys) = acceptance.finish(&signing.await?)?;
        tracing::debug!(peer = %peer.id(), "answering an initialization");

        let entry = TokenEntry {
            keys,
            peer: peer.with_protocol(Protocol::Standard),
            responder: identity.id().clone(),
            created: SystemTime::now(),
        };
        let arrangement = Arrangement(ProtocolEntry::Standard(entry));
        responder.tokens.insert(token, arrangement).await?;

        let certificate = identity.entity_body().filter(|_| can_answer_with_body);
        Ok(response_with(headers, certificate.map(Body::from)))
    }
}

/// The peer that the request claims to come from, if the trust has a key for it.
async fn claimed_peer(
    responder: &Responder,
    request: &InitRequest,
    presented: Presented,
) -> Result<Peer, Error> {
    let (chain, note) = presented.chain(responder.standard.fetcher.as_ref()).await?;
    let claim = Claim::new(request.from.id.clone(), chain, Standing::Requester);
    let mut candidates = responder
        .verifier
        .candidates(claim, note, &responder.workers)
        .await?;

    // The `auth` secret can be encrypted to only one key, so the first is taken. A peer that has
    // two keys says which it wants by presenting its certificate.
    Ok(candidates.swap_remove(0))
}

/// An initialization response, which has the status 401 although it succeeded (section 3.1.2).
fn response_with(headers: HeaderMap, certificate: Option<Body>) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = StatusCode::UNAUTHORIZED;
    *response.headers_mut() = headers;
    response.extensions_mut().insert(Outcome::Handshake);

    if let Some(certificate) = certificate {
        let media_type = HeaderValue::from_static(MEDIA_TYPE);
        response.headers_mut().insert(CONTENT_TYPE, media_type);
        *response.body_mut() = certificate;
    }
    response
}
