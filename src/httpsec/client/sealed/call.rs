//! The course of one call.

use http::header::{CONTENT_TYPE, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use tokio::sync::SemaphorePermit;

use super::handshake::shake_hands;
use super::pool::{Lease, Pool};
use super::refusal;
use super::request::{OuterOnlyHeaders, conceal_url};
use crate::httpsec::body::sealed::{Outgoing, Resendable};
use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::pools::{Pool as _, Pools};
use crate::httpsec::client::sends::Sends;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::sealed::{
    Exchange, MEDIA_TYPE, Message, RequestHead, SealedResponse, replaces,
};
use crate::httpsec::{Body, Error, ErrorKind, Identity};
use crate::primitives::random;
use crate::support::task::boxed_slow_path;

pub(in crate::httpsec::client) async fn send(
    pools: &Pools<Pool>,
    settings: &Settings,
    head: &mut Parts,
    body: Body,
    sends: &mut Sends,
    transport: &mut impl Transport,
) -> Result<Response<Body>, Error> {
    let destination = conceal_url(head)?;
    let pool = pools.get(
        &destination,
        &head.uri,
        head.extensions.remove::<Identity>().as_ref(),
        settings,
    );
    // Sealed, the key is as safe from the path as the request.
    sends.may_repeat |= settings.sealed.resends_with_key
        && head
            .headers
            .get("idempotency-key")
            .is_some_and(|key| !key.is_empty());
    let mut kept = Resendable::new(body, sends.may_repeat, &settings.body_limits);
    let call = Call {
        outer_only: OuterOnlyHeaders::take(&mut head.headers),
        method: head.method.clone(),
        destination,
        settings,
    };
    let mut body = kept.start().expect("nothing has read it");
    let mut earlier_tokens = Vec::new();
    loop {
        let outgoing =
            Outgoing::new(&head.headers, body, &settings.body_limits).map_err(unsendable)?;
        let mut lease = match pool.lease(settings, transport).await? {
            Ok(lease) => lease,
            Err(place) => boxed_slow_path(|| call.renew(&pool, place, head, transport)).await?,
        };
        lease.name_too(&earlier_tokens);
        let is_last = sends.begin();
        let own = if is_last {
            std::mem::replace(head, Request::new(()).into_parts().0)
        } else {
            head.clone()
        };
        let (exchange, request) = call
            .seal(&lease, own, outgoing)
            .map_err(unsendable)
            .inspect_err(|_| sends.take_back())?;
        let response = transport
            .send(request)
            .await
            .inspect_err(|error| sends.note_failure(error));
        let (outer, outer_body) = response
            .map_err(|error| lease.approval.explain(error))?
            .into_parts();
        match Message::of(&outer.headers).transpose()? {
            Some(Message::Response(sealed)) => {
                lease.approval.confirm().await?;
                let response = call.open(&mut lease, (exchange, sealed), outer, outer_body)?;
                if !response.body().is_said_to_be_empty() {
                    return Ok(response);
                }
                return boxed_slow_path(|| check_empty(response)).await;
            }
            Some(_) => {
                return Err(Error::malformed(
                    "the response holds a message of another kind",
                ));
            }
            None if outer.status == StatusCode::UNAUTHORIZED => lease.discard(),
            None => return Err(refusal::unsealed(&call.destination, &outer)),
        }
        earlier_tokens.push(lease.arrangement.token);
        let challenge = refusal::challenged(&call.destination, pool.identity(), &outer);
        if is_last {
            return Err(sends.give_up(challenge));
        }
        body = kept
            .start()
            .ok_or_else(|| sends.give_up(challenge.noting("its body was too long to keep")))?;
    }
}

struct Call<'a> {
    method: Method,
    outer_only: OuterOnlyHeaders,
    destination: Destination,
    settings: &'a Settings,
}

impl Call<'_> {
    async fn renew<'p>(
        &self,
        pool: &'p Pool,
        place: SemaphorePermit<'p>,
        head: &Parts,
        transport: &mut impl Transport,
    ) -> Result<Lease<'p>, Error> {
        let Self {
            destination,
            settings,
            ..
        } = self;
        transport.release();
        let handshake = shake_hands(
            pool.identity(),
            settings,
            destination,
            self.outer_only.offer(head, settings),
            transport,
        );
        settings
            .limit_handshake(destination.origin(), pool.renew(settings, place, handshake))
            .await
    }

    /// `head` has the outer URL, and the headers to seal.
    fn seal(
        &self,
        lease: &Lease<'_>,
        mut head: Parts,
        body: Outgoing,
    ) -> Result<(Exchange, Request<Body>), Error> {
        let arrangement = &lease.arrangement;
        let exchange = Exchange::new(arrangement.token, lease.count, random());
        replaces::write(lease.replaced.tokens(), &mut head.headers)?;
        let sealed = RequestHead {
            has_body: body.has_body,
            proof: lease.proof(),
            method: &head.method,
            url: &self.destination.url,
            headers: &head.headers,
            length: body.added_length,
        };
        let (text, writer) = exchange.seal_request(&arrangement.secrets, &sealed)?;
        self.outer_only.expose(&mut head, self.settings);
        let headers = &mut head.headers;
        text.add_to(headers);
        arrangement.route.add_to(headers);
        if body.has_body {
            headers.insert(CONTENT_TYPE, MEDIA_TYPE);
        }
        // Without being told, hyper leaves out such a body.
        if body.is_stream()
            && matches!(head.method, Method::GET | Method::HEAD)
            && head.version < Version::HTTP_2
        {
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        Ok((
            exchange,
            Request::from_parts(head, body.seal(writer, &lease.approval, None)?),
        ))
    }

    fn open(
        &self,
        lease: &mut Lease<'_>,
        (exchange, sealed): (Exchange, SealedResponse),
        mut head: http::response::Parts,
        body: Body,
    ) -> Result<Response<Body>, Error> {
        let opened = exchange.open_response(&lease.arrangement.secrets, &self.method, sealed)?;
        lease.note_answer();
        let body = body.open(
            opened.records,
            &self.settings.body_limits,
            &lease.approval,
            None,
        )?;
        head.status = opened.status;
        let outer = self
            .settings
            .sealed
            .outer_header_rules
            .swap_in(&mut head.headers, opened.headers);
        // They belong to the outer status.
        head.extensions.remove::<hyper::ext::ReasonPhrase>();
        head.extensions.remove::<hyper::upgrade::OnUpgrade>();
        head.extensions.insert(outer);
        head.extensions.insert(lease.arrangement.peer.clone());
        #[cfg(feature = "reqwest")]
        crate::reqwest::restore_query(&mut head.extensions, &self.destination.url);
        Ok(Response::from_parts(head, body))
    }
}

async fn check_empty(response: Response<Body>) -> Result<Response<Body>, Error> {
    let (head, body) = response.into_parts();
    Ok(Response::from_parts(head, body.check_empty().await?))
}

fn unsendable(error: Error) -> Error {
    let kind = if error.kind() == ErrorKind::Malformed {
        ErrorKind::InvalidRequest
    } else {
        error.kind()
    };
    Error::new(kind, format_args!("the request cannot be sealed: {error}"))
}
