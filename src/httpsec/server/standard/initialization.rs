//! Answering an initialization request (section 7.1).

use std::time::SystemTime;

use http::request::Parts;
use http::{Response, StatusCode};

use super::reply::http_date;
use crate::httpsec::certificate::{MEDIA_TYPE, Presented};
use crate::httpsec::peer::Standing;
use crate::httpsec::protocol::standard::{Header, InitRequest};
use crate::httpsec::server::rejection;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::{Arrangement, Terms, Token, TokenEntry};
use crate::httpsec::{Body, Claim, Error, ErrorKind, Identity, Outcome, Protocol};

pub(super) struct Initialization {
    request: InitRequest,
    body: Body,
    identity: Identity,
    can_answer_with_body: bool,
}

impl Responder {
    /// The checks that cost next to nothing.
    pub(super) fn check_initialization(
        &self,
        header: &Header<'_>,
        head: &Parts,
        body: Body,
        identity: &Identity,
    ) -> Result<Initialization, Error> {
        self.check_dialect(header.dialect)?;
        identity.check_for_standard()?;
        let request = InitRequest::parse(header)?;
        if !self.standard.groups.contains(&request.group) {
            return Err(Error::new(
                ErrorKind::Unsupported,
                format_args!("the group {} is not enabled", request.group),
            ));
        }
        self.check_url(&request.url, head)?;
        Ok(Initialization {
            request,
            body,
            identity: identity.clone(),
            can_answer_with_body: head.method != http::Method::HEAD,
        })
    }

    pub(super) async fn initialize(&self, initialization: Initialization) -> Response<Body> {
        self.arrange(initialization)
            .await
            .unwrap_or_else(rejection::bad_handshake)
    }

    async fn arrange(
        &self,
        Initialization {
            request,
            body,
            identity,
            can_answer_with_body,
        }: Initialization,
    ) -> Result<Response<Body>, Error> {
        // Before the queue, so that a slow sender holds no place in it.
        let presented = Presented::read(request.from.certificate.as_deref(), body).await?;
        let _place = self.join_handshake_queue()?;
        let (chain, note) = presented.chain(self.standard.fetcher.as_ref()).await?;
        let claim = Claim::new(request.from.id.clone(), chain, Standing::Requester);
        // `auth` is encrypted to one key. A peer that has two says which by presenting its
        // certificate.
        let peer = self
            .verifier
            .candidates(claim, note, &self.workers)
            .await?
            .swap_remove(0);

        let token = Token::generate();
        let (signer, key) = (identity.clone(), peer.public_key().clone());
        let work = move || {
            let acceptance = request.accept(
                signer.directives(can_answer_with_body),
                &key,
                &token.encode(),
                http_date(),
            )?;
            Ok::<_, Error>((signer.sign(acceptance.to_sign()), acceptance))
        };
        let (signature, acceptance) = self.workers.run(work).await?;
        let (headers, keys) = acceptance.finish(&signature.await?)?;
        tracing::debug!(peer = %peer.id(), "answering an initialization");
        let (peer, responder) = (peer.by(Protocol::Standard), identity.id().clone());
        let record = TokenEntry {
            keys,
            peer,
            responder,
            created: SystemTime::now(),
        };
        self.tokens
            .insert(token, Arrangement(Terms::Standard(record)))
            .await?;

        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::UNAUTHORIZED;
        *response.headers_mut() = headers;
        response.extensions_mut().insert(Outcome::Handshake);
        if let Some(certificate) = identity.entity_body().filter(|_| can_answer_with_body) {
            response.headers_mut().insert(
                http::header::CONTENT_TYPE,
                http::HeaderValue::from_static(MEDIA_TYPE),
            );
            *response.body_mut() = certificate.into();
        }
        Ok(response)
    }
}
