//! Making an arrangement.

use http::{Request, StatusCode};
use http_body_util::Limited;

use super::pool::SealedArrangement;
use super::refusal;
use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::route::Route;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::sealed::{Answer, MAX_ANSWER, Message, Offer, signature};
use crate::httpsec::{Body, Claim, Error, ErrorKind, Identity, Protocol};

/// `request` is the GET that is to carry the offer. The responder has proved its key, but is not
/// yet approved.
pub(super) async fn shake_hands(
    identity: &Identity,
    settings: &Settings,
    destination: &Destination,
    mut request: Request<Body>,
    transport: &mut impl Transport,
) -> Result<SealedArrangement, Error> {
    // A share takes less time than the move to another thread.
    let (offer, route) = (
        Offer::new(identity.id(), identity.chain())?,
        Route::generate(),
    );
    offer.header()?.add_to(request.headers_mut());
    route.add_to(request.headers_mut());
    let (head, body) = transport.send(request).await?.into_parts();
    let answer = match Message::of(&head.headers).transpose()? {
        Some(Message::Answer) if head.status == StatusCode::OK => {
            Answer::parse(&read(body).await?)?
        }
        Some(_) => {
            return Err(Error::malformed(
                "the response to the offer holds no answer",
            ));
        }
        None => return Err(refusal::of_offer(destination, identity, &head)),
    };

    let standing = destination.standing(&answer.from.id, settings)?;
    let claim = Claim::new(answer.from.id.clone(), answer.from.chain.clone(), standing);
    // With a chain, the one candidate has the leaf's key.
    let peer = settings
        .verifier
        .candidates(claim, None, &settings.workers)
        .await?
        .swap_remove(0);
    let is_quick = [peer.public_key(), identity.certificate().public_key()]
        .into_iter()
        .all(signature::is_quick);
    let signer = identity.clone();
    let work = move || {
        let (token, secrets, transcript) = offer.finish(&answer)?;
        Ok::<_, Error>((token, secrets, signer.sign(&transcript.of_requester())))
    };
    let (token, secrets, proof) = settings.workers.run_quick(is_quick, work).await?;
    let proof = proof.await?;
    tracing::debug!(peer = %peer.id(), origin = destination.origin(), "shook hands");
    Ok(SealedArrangement {
        token,
        secrets,
        proof,
        peer: peer.by(Protocol::Sealed),
        route,
    })
}

async fn read(body: Body) -> Result<bytes::Bytes, Error> {
    Body::new(Limited::new(body, MAX_ANSWER))
        .bytes()
        .await
        .map_err(|error| match error.kind() {
            ErrorKind::TooLarge => Error::new(
                error.kind(),
                format_args!("the answer is over the limit of {MAX_ANSWER} bytes"),
            ),
            _ => error,
        })
}
