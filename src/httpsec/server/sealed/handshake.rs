//! The responder's half of a handshake: it answers an offer, and keeps the new keys under a token.
//!
//! An offer is not signed, so nothing here shows who sent it. The token stays unproven until a
//! request brings the requester's proof, which `admission` checks.

use std::time::SystemTime;

use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderMap, Method, Response};

use crate::httpsec::peer::Standing;
use crate::httpsec::protocol::NO_STORE;
use crate::httpsec::protocol::sealed::{
    ANSWER_MARK, HEADER, Keys, MEDIA_TYPE, ReceivedOffer, signature,
};
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::{Arrangement, ProtocolEntry, Token, TokenEntry};
use crate::httpsec::{Body, Claim, Error, Identity, Outcome, Peer, Protocol};

/// Makes the response that holds the answer to `offer`.
pub(super) async fn answer(
    responder: &Responder,
    offer: ReceivedOffer,
    head: Parts,
) -> Result<Response<Body>, Error> {
    if head.method != Method::GET || head.uri.query().is_some() {
        return Err(Error::malformed("an offer must be a GET with no query"));
    }
    let _queue_permit = responder.join_handshake_queue()?;

    // The trust is asked first, so that an untrusted offer costs no key exchange and no signature.
    let peer = claimed_peer(responder, &offer).await?;

    let identity = responder.with_identity(&head, Identity::clone);
    let own_id = identity.id().clone();
    let token = Token::generate();

    // A local key signs on the worker. A remote key only starts to, and is awaited afterwards.
    let is_quick = signature::is_quick(identity.certificate().public_key());
    let accept_and_sign = move || {
        let acceptance = offer.accept(identity.id(), identity.chain(), token)?;
        let signing = identity.sign(&acceptance.transcript.signed_by_responder());
        Ok::<_, Error>((acceptance, signing))
    };
    let (acceptance, signing) = responder
        .workers
        .run_quick(is_quick, accept_and_sign)
        .await?;

    // The requester's proof is a signature of the transcript, so the token keeps that until then.
    let unproven = Some(Box::new(acceptance.transcript));
    let (answer, secrets) = acceptance.finish(&signing.await?);
    tracing::debug!(claimed = %peer.id(), "answering an offer");

    let entry = TokenEntry {
        keys: Keys { secrets, unproven },
        peer: peer.with_protocol(Protocol::Sealed),
        responder: own_id,
        created: SystemTime::now(),
    };
    let arrangement = Arrangement(ProtocolEntry::Sealed(entry));
    responder.tokens.insert(token, arrangement).await?;

    Ok(response_with(answer.into()))
}

/// The peer that the offer claims to come from, if the trust lets that id use that key.
async fn claimed_peer(responder: &Responder, offer: &ReceivedOffer) -> Result<Peer, Error> {
    let from = offer.introduction()?;
    let claim = Claim::new(from.id, from.chain, Standing::Requester);
    let mut candidates = responder
        .verifier
        .candidates(claim, None, &responder.workers)
        .await?;

    // An offer always has a chain, so there is one candidate, with the key of the chain's leaf.
    Ok(candidates.swap_remove(0))
}

fn response_with(answer: Body) -> Response<Body> {
    let mut response = Response::new(answer);
    *response.headers_mut() = HeaderMap::from_iter([
        (HEADER, ANSWER_MARK),
        (CACHE_CONTROL, NO_STORE),
        (CONTENT_TYPE, MEDIA_TYPE),
    ]);
    response.extensions_mut().insert(Outcome::Handshake);
    response
}
