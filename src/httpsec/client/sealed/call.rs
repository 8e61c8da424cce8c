//! The course of one sealed call.

use http::header::{CONTENT_TYPE, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};

use super::handshake::shake_hands;
use super::pool::{Lease, LeaseOutcome, Pool};
use super::refusal;
use super::request::{OuterOnlyHeaders, conceal_query, move_login_to_header, refuse_upgrade};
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

/// Seals a request, sends it, and opens its response.
///
/// After a 401 it shakes hands anew and sends the request again, as often as `sends` allows.
pub(in crate::httpsec::client) async fn send(
    pools: &Pools<Pool>,
    settings: &Settings,
    head: &mut Parts,
    body: Body,
    sends: &mut Sends,
    transport: &mut impl Transport,
) -> Result<Response<Body>, Error> {
    refuse_upgrade(head)?;
    move_login_to_header(head)?;
    let destination = conceal_query(head)?;
    let chosen_identity = head.extensions.remove::<Identity>();
    let pool = pools.get(&destination, &head.uri, chosen_identity, settings);
    // The idempotency key is sealed with the request, so nobody on the path can change it.
    sends.may_repeat |= settings.sealed.resends_with_key && has_idempotency_key(head);
    let mut resendable = Resendable::new(body, sends.may_repeat, &settings.body_limits);
    let call = Call {
        method: head.method.clone(),
        outer_only: OuterOnlyHeaders::take(&mut head.headers),
        destination,
        settings,
    };

    let mut body = resendable.start().expect("nothing has read it");
    let mut refused_tokens = Vec::new();
    loop {
        // Get a lane, after a handshake if need be.
        let outgoing =
            Outgoing::new(&head.headers, body, &settings.body_limits).map_err(unsendable)?;
        let mut lease = call.lease(&pool, head, transport).await?;
        lease.add_replaced_tokens(&refused_tokens);

        // Seal the request and send it.
        let sent_head = sends.begin(head);
        let (exchange, request) = match call.seal(&lease, sent_head, outgoing) {
            Ok(sealed) => sealed,
            Err(error) => {
                sends.take_back();
                return Err(unsendable(error));
            }
        };
        let response = match transport.send(request).await {
            Ok(response) => response,
            Err(error) => {
                sends.note_failure(&error);
                return Err(lease.approval.explain(error));
            }
        };

        // A sealed response ends the call. Of the unsealed ones, only a 401 is worth another send.
        let (outer_head, outer_body) = response.into_parts();
        match Message::of(&outer_head.headers).transpose()? {
            Some(Message::Response(sealed)) => {
                // The responder may have lost trust while the request was under way.
                lease.approval.confirm().await?;
                let response = call.open(&mut lease, exchange, sealed, outer_head, outer_body)?;
                if response.body().is_said_to_be_empty() {
                    return boxed_slow_path(|| check_empty(response)).await;
                }
                return Ok(response);
            }
            Some(_) => {
                let message = "the response holds a message of another kind";
                return Err(Error::malformed(message));
            }
            None if outer_head.status == StatusCode::UNAUTHORIZED => {}
            None => return Err(refusal::unsealed(&call.destination, &outer_head)),
        }

        // The responder does not accept the token, or somebody forged a 401.
        lease.discard_arrangement();
        refused_tokens.push(lease.arrangement().token);
        let challenge = refusal::challenged(&call.destination, pool.identity(), &outer_head);
        if sends.is_last() {
            return Err(sends.give_up(challenge));
        }
        body = match resendable.start() {
            Some(body) => body,
            None => return Err(sends.give_up(challenge.noting("its body was too long to keep"))),
        };
    }
}

/// What stays the same over all the sends of one request.
struct Call<'a> {
    method: Method,
    outer_only: OuterOnlyHeaders,
    destination: Destination,
    settings: &'a Settings,
}

impl Call<'_> {
    /// Leases a lane of `pool`. If that takes a handshake, the offer goes the way of `head`.
    async fn lease<'p>(
        &self,
        pool: &'p Pool,
        head: &Parts,
        transport: &mut impl Transport,
    ) -> Result<Lease<'p>, Error> {
        let settings = self.settings;
        let permit = match pool.lease(settings, transport).await? {
            LeaseOutcome::Leased(lease) => return Ok(lease),
            LeaseOutcome::NeedsHandshake(permit) => permit,
        };

        let renew = || async move {
            // This call may have to wait for another's handshake.
            transport.release();
            let destination = &self.destination;
            let request = self.outer_only.offer_request(head, settings);
            let handshake = shake_hands(pool.identity(), settings, destination, request, transport);
            let renewal = pool.renew(settings, permit, handshake);
            settings
                .limit_handshake(destination.origin(), renewal)
                .await
        };
        boxed_slow_path(renew).await
    }

    /// Makes the outer request. `head` comes with the outer URL and with the headers to seal.
    ///
    /// The returned [`Exchange`] opens the response to this request, and no other.
    fn seal(
        &self,
        lease: &Lease<'_>,
        mut head: Parts,
        body: Outgoing,
    ) -> Result<(Exchange, Request<Body>), Error> {
        let arrangement = lease.arrangement();
        let salt = random();
        let exchange = Exchange::new(arrangement.token, lease.count(), salt);

        replaces::write(lease.replaced_tokens(), &mut head.headers)?;
        let inner_head = RequestHead {
            has_body: body.has_body,
            proof: lease.proof(),
            method: &head.method,
            url: &self.destination.url,
            headers: &head.headers,
            added_length: body.added_length,
        };
        let (sealed_head, writer) = exchange.seal_request(&arrangement.secrets, &inner_head)?;

        // From here on `head` is the outer head, which carries the inner one, encrypted, in a
        // header.
        self.outer_only.make_outer(&mut head, self.settings);
        sealed_head.add_to(&mut head.headers);
        arrangement.route.add_to(&mut head.headers);
        if body.has_body {
            head.headers.insert(CONTENT_TYPE, MEDIA_TYPE);
        }
        // Over HTTP/1, hyper leaves out a GET's or a HEAD's body of unknown length, unless it is
        // told to chunk it.
        if body.is_stream()
            && matches!(head.method, Method::GET | Method::HEAD)
            && head.version < Version::HTTP_2
        {
            let chunked = HeaderValue::from_static("chunked");
            head.headers.insert(TRANSFER_ENCODING, chunked);
        }

        let records = body.seal(writer, &lease.approval, None)?;
        Ok((exchange, Request::from_parts(head, records)))
    }

    /// Turns the outer response, with its `head` and `body`, into the one that was `sealed` in it.
    fn open(
        &self,
        lease: &mut Lease<'_>,
        exchange: Exchange,
        sealed: SealedResponse,
        mut head: http::response::Parts,
        body: Body,
    ) -> Result<Response<Body>, Error> {
        let inner = exchange.open_response(&lease.arrangement().secrets, &self.method, sealed)?;
        lease.note_response();
        let limits = &self.settings.body_limits;
        let body = body.open(inner.records, limits, &lease.approval, None)?;

        head.status = inner.status;
        let rules = &self.settings.sealed.outer_header_rules;
        let outer_headers = rules.swap_in(&mut head.headers, inner.headers);
        // These two belong to the outer status, which nothing authenticates.
        head.extensions.remove::<hyper::ext::ReasonPhrase>();
        head.extensions.remove::<hyper::upgrade::OnUpgrade>();
        head.extensions.insert(outer_headers);
        head.extensions.insert(lease.arrangement().peer.clone());
        #[cfg(feature = "reqwest")]
        crate::reqwest::restore_query(&mut head.extensions, &self.destination.url);
        Ok(Response::from_parts(head, body))
    }
}

fn has_idempotency_key(head: &Parts) -> bool {
    let key = head.headers.get("idempotency-key");
    key.is_some_and(|key| !key.is_empty())
}

/// Reads the body of a response that is said to be empty, since the caller would not.
async fn check_empty(response: Response<Body>) -> Result<Response<Body>, Error> {
    let (head, body) = response.into_parts();
    Ok(Response::from_parts(head, body.check_empty().await?))
}

/// The error for a request that could not be sealed. If it is malformed, the caller is at fault and
/// not a peer.
fn unsendable(error: Error) -> Error {
    let kind = match error.kind() {
        ErrorKind::Malformed => ErrorKind::InvalidRequest,
        kind => kind,
    };
    Error::new(kind, format_args!("the request cannot be sealed: {error}"))
}
