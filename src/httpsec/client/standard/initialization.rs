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
use crate::httpsec::client::settings::{Settings, StandardSettings};
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::standard::{Header, InitResponse, Kind, Offer};
use crate::httpsec::{Body, Claim, Dialect, Error, Group, Peer, Protocol};

impl Pool {
    /// Offers each group in turn, starting with the one that worked last, until the responder
    /// answers with anything but a 400.
    ///
    /// The caller must still have the verifier approve the responder before any request is sent.
    pub(super) async fn initialize(
        &self,
        settings: &Settings,
        head: &mut Parts,
        destination: &Destination,
        transport: &mut impl Transport,
    ) -> Result<Box<StandardArrangement>, Error> {
        let groups = groups_to_offer(&settings.standard);
        let first = self.last_group.load(Relaxed);
        let mut tried = 0;
        loop {
            let index = (first + tried) % groups.len();
            tried += 1;

            let offer = self.offer(settings, groups[index], destination).await;
            let mut request = self.request(head, &offer)?;
            let route = Route::generate();
            route.add_to(request.headers_mut());
            let response = transport.send(request).await?;
            if response.status() == StatusCode::BAD_REQUEST && tried < groups.len() {
                continue;
            }

            let finished = self.finish(settings, offer, route, response, destination);
            let arrangement = finished.await?;
            self.last_group.store(index, Relaxed);
            return Ok(arrangement);
        }
    }

    /// Makes an offer with a new key in `group`.
    async fn offer(&self, settings: &Settings, group: Group, destination: &Destination) -> Offer {
        let dialect = settings.standard.dialect;
        let identity = self.identity.clone();
        let url = destination.url.clone();
        let make = move || Offer::new(dialect, group, identity.directives(true), &url);
        // Making an X25519 key takes less time than moving the work to another thread.
        if group == Group::X25519 {
            make()
        } else {
            settings.workers.run(make).await
        }
    }

    /// The request that carries `offer`. It has the URL of `head` and the headers that route it, so
    /// that it goes the same way, but nothing of its content.
    fn request(&self, head: &Parts, offer: &Offer) -> Result<Request<Body>, Error> {
        let mut request = Request::new(Body::empty());
        *request.method_mut() = Method::HEAD;
        *request.uri_mut() = head.uri.clone();
        *request.version_mut() = head.version;
        *request.extensions_mut() = head.extensions.clone();

        let headers = request.headers_mut();
        for name in [HOST, USER_AGENT, PROXY_AUTHORIZATION] {
            if let Some(value) = head.headers.get(&name) {
                headers.insert(name, value.clone());
            }
        }
        headers.insert(AUTHORIZATION, offer.header()?);
        if let Some(certificate) = self.identity.entity_body() {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
            *request.method_mut() = Method::POST;
            *request.body_mut() = certificate.into();
        }
        Ok(request)
    }

    /// Checks the responder's answer to `offer`, and derives the arrangement's keys.
    async fn finish(
        &self,
        settings: &Settings,
        offer: Offer,
        route: Route,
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
                let has_header = header.is_some();
                let identity = &self.identity;
                return Err(refusal::of_initialization(
                    destination,
                    identity,
                    &head,
                    has_header,
                ));
            }
        };

        // The trust is asked which keys the responder may have.
        let standing = destination.standing(&response.from.id, settings)?;
        let presented = Presented::read(response.from.certificate.as_deref(), body).await?;
        let (chain, note) = presented.chain(settings.standard.fetcher.as_ref()).await?;
        let claim = Claim::new(response.from.id.clone(), chain, standing);
        let mut candidates = settings
            .verifier
            .candidates(claim, note, &settings.workers)
            .await?;

        // The responder is the candidate whose key made the signature.
        let identity = self.identity.clone();
        let verify_and_decrypt = move || {
            let keys = candidates.iter().map(Peer::public_key);
            let (signer, agreement) = offer.verify(response, keys)?;
            let peer = candidates.swap_remove(signer);
            let decrypting = identity.decrypt(agreement.to_decrypt());
            Ok::<_, Error>((peer, decrypting, agreement))
        };
        let (peer, decrypting, agreement) = settings.workers.run(verify_and_decrypt).await?;
        // A key that is kept elsewhere decrypts asynchronously.
        let auth_secret = decrypting.await?;
        let (token, keys) = agreement.finish(&auth_secret)?;

        tracing::debug!(peer = %peer.id(), origin = destination.origin(), "initialized");
        let peer = peer.with_protocol(Protocol::Standard);
        Ok(StandardArrangement::new(token, keys, peer, route))
    }
}

/// The groups that the settings name, or else the defaults of their dialect.
fn groups_to_offer(settings: &StandardSettings) -> &[Group] {
    if !settings.groups.is_empty() {
        return &settings.groups;
    }
    match settings.dialect {
        Dialect::Standard => &[Group::X25519, Group::Modp14],
        Dialect::Secarta => &[Group::Modp14],
    }
}
