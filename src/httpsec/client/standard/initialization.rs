//! Making an arrangement (section 7.2).

use std::sync::atomic::Ordering::Relaxed;

use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, PROXY_AUTHORIZATION, USER_AGENT};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};

use super::pool::{Pool, StandardArrangement};
use super::refusal;
use crate::httpsec::certificate::{MEDIA_TYPE, Presented};
use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::route::Route;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::standard::{Header, InitResponse, Kind, Offer};
use crate::httpsec::{Body, Claim, Dialect, Error, Group, Peer, Protocol};

impl Pool {
    /// Offers each group in turn, starting with the one that worked last. The responder is not yet
    /// approved.
    pub(super) async fn initialize(
        &self,
        settings: &Settings,
        head: &mut Parts,
        destination: &Destination,
        transport: &mut impl Transport,
    ) -> Result<Box<StandardArrangement>, Error> {
        let groups = match (&settings.standard.groups[..], settings.standard.dialect) {
            ([], Dialect::Standard) => &[Group::X25519, Group::Modp14],
            ([], Dialect::Secarta) => &[Group::Modp14][..],
            (groups, _) => groups,
        };
        let (first, mut tried) = (self.group.load(Relaxed), 0);
        loop {
            let index = (first + tried) % groups.len();
            tried += 1;
            let offer = self.offer(settings, groups[index], destination).await;
            let (mut request, route) = (self.request(head, &offer)?, Route::generate());
            route.add_to(request.headers_mut());
            let response = transport.send(request).await?;
            if response.status() != StatusCode::BAD_REQUEST || tried == groups.len() {
                let arrangement = self
                    .finish(settings, (offer, route), response, destination)
                    .await?;
                self.group.store(index, Relaxed);
                return Ok(arrangement);
            }
        }
    }

    async fn offer(&self, settings: &Settings, group: Group, destination: &Destination) -> Offer {
        let (dialect, identity, url) = (
            settings.standard.dialect,
            self.identity.clone(),
            destination.url.clone(),
        );
        let make = move || Offer::new(dialect, group, identity.directives(true), &url);
        // An X25519 key takes less time than the move to another thread.
        if group == Group::X25519 {
            make()
        } else {
            settings.workers.run(make).await
        }
    }

    /// Goes the way that the request will, with nothing of its content.
    fn request(&self, head: &Parts, offer: &Offer) -> Result<Request<Body>, Error> {
        let mut request = Request::new(Body::empty());
        *request.method_mut() = Method::HEAD;
        *request.uri_mut() = head.uri.clone();
        *request.version_mut() = head.version;
        *request.extensions_mut() = head.extensions.clone();
        let headers = request.headers_mut();
        headers.extend(
            [HOST, USER_AGENT, PROXY_AUTHORIZATION]
                .into_iter()
                .filter_map(|name| Some((name.clone(), head.headers.get(name)?.clone()))),
        );
        headers.insert(AUTHORIZATION, offer.header()?);
        if let Some(certificate) = self.identity.entity_body() {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
            *request.method_mut() = Method::POST;
            *request.body_mut() = certificate.into();
        }
        Ok(request)
    }

    async fn finish(
        &self,
        settings: &Settings,
        (offer, route): (Offer, Route),
        response: Response<Body>,
        destination: &Destination,
    ) -> Result<Box<StandardArrangement>, Error> {
        let (head, body) = response.into_parts();
        let response = match Header::of_response(&head.headers)? {
            Some(header)
                if header.kind == Kind::Initialize && head.status == StatusCode::UNAUTHORIZED =>
            {
                InitResponse::parse(&header, &head.headers)?
            }
            header => {
                return Err(refusal::of_initialization(
                    destination,
                    &self.identity,
                    &head,
                    header.is_some(),
                ));
            }
        };
        let standing = destination.standing(&response.from.id, settings)?;
        let presented = Presented::read(response.from.certificate.as_deref(), body).await?;
        let (chain, note) = presented.chain(settings.standard.fetcher.as_ref()).await?;
        let claim = Claim::new(response.from.id.clone(), chain, standing);
        let mut candidates = settings
            .verifier
            .candidates(claim, note, &settings.workers)
            .await?;

        let identity = self.identity.clone();
        let work = move || {
            let (signer, agreement) =
                offer.verify(response, candidates.iter().map(Peer::public_key))?;
            Ok::<_, Error>((
                candidates.swap_remove(signer),
                identity.decrypt(agreement.to_decrypt()),
                agreement,
            ))
        };
        let (peer, auth_secret, agreement) = settings.workers.run(work).await?;
        let (token, keys) = agreement.finish(&auth_secret.await?)?;
        tracing::debug!(peer = %peer.id(), origin = destination.origin(), "initialized");
        Ok(StandardArrangement::new(
            token,
            keys,
            peer.by(Protocol::Standard),
            route,
        ))
    }
}
