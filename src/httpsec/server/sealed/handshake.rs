//! Answering an offer.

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
use crate::httpsec::tokens::{Arrangement, Terms, Token, TokenEntry};
use crate::httpsec::{Body, Claim, Error, Identity, Outcome, Protocol};

pub(super) async fn answer(
    responder: &Responder,
    offer: ReceivedOffer,
    head: Parts,
) -> Result<Response<Body>, Error> {
    if head.method != Method::GET || head.uri.query().is_some() {
        return Err(Error::malformed("an offer must be a GET with no query"));
    }
    let _place = responder.join_handshake_queue()?;
    let from = offer.introduction()?;
    let claim = Claim::new(from.id, from.chain, Standing::Requester);
    // With a chain, the one candidate has the leaf's key.
    let peer = responder
        .verifier
        .candidates(claim, None, &responder.workers)
        .await?
        .swap_remove(0);

    let (identity, token) = (
        responder.with_identity(&head, Identity::clone),
        Token::generate(),
    );
    let (id, is_quick) = (
        identity.id().clone(),
        signature::is_quick(identity.certificate().public_key()),
    );
    let work = move || {
        let acceptance = offer.accept(identity.id(), identity.chain(), token)?;
        Ok::<_, Error>((
            identity.sign(&acceptance.transcript.of_responder()),
            acceptance,
        ))
    };
    let (signature, acceptance) = responder.workers.run_quick(is_quick, work).await?;
    let unproven = Some(Box::new(acceptance.transcript));
    let (answer, secrets) = acceptance.finish(&signature.await?);
    tracing::debug!(claimed = %peer.id(), "answering an offer");
    let (keys, peer) = (Keys { secrets, unproven }, peer.by(Protocol::Sealed));
    let record = TokenEntry {
        keys,
        peer,
        responder: id,
        created: SystemTime::now(),
    };
    responder
        .tokens
        .insert(token, Arrangement(Terms::Sealed(record)))
        .await?;

    let mut response = Response::new(answer.into());
    *response.headers_mut() = HeaderMap::from_iter([
        (HEADER, ANSWER_MARK),
        (CACHE_CONTROL, NO_STORE),
        (CONTENT_TYPE, MEDIA_TYPE),
    ]);
    response.extensions_mut().insert(Outcome::Handshake);
    Ok(response)
}
