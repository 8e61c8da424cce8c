//! The handshake, which makes an arrangement in one round trip.

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body_util::Limited;

use super::refusal;
use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::route::Route;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::Token;
use crate::httpsec::protocol::sealed::{
    Answer, MAX_ANSWER_LEN, Message, Offer, Secrets, signature,
};
use crate::httpsec::{Body, Claim, Error, ErrorKind, Identity, Peer, Protocol};

/// What a handshake leaves with the requester.
pub(super) struct SealedArrangement {
    /// The responder's name for the arrangement.
    pub(super) token: Token,
    /// What the key of each message is derived from.
    pub(super) secrets: Secrets,
    /// The requester's signature of the handshake. The offer proves nothing, so the first requests
    /// carry this.
    pub(super) proof: Vec<u8>,
    /// The responder.
    pub(super) peer: Peer,
    pub(super) route: Route,
}

/// Sends an offer in `request`, which is a GET, and checks the answer.
///
/// On success the responder has proved that it holds its key. The caller must still get the
/// verifier's approval before any request is sent. Here the trust judges only a claim and records
/// nothing, while the approval is of a proven key, which trust on first use then records.
pub(super) async fn shake_hands(
    identity: &Identity,
    settings: &Settings,
    destination: &Destination,
    mut request: Request<Body>,
    transport: &mut impl Transport,
) -> Result<SealedArrangement, Error> {
    // Making the offer's key share takes less time than moving the work to another thread.
    let offer = Offer::new(identity.id(), identity.chain())?;
    let route = Route::generate();
    offer.header()?.add_to(request.headers_mut());
    route.add_to(request.headers_mut());

    let (head, body) = transport.send(request).await?.into_parts();
    let answer = match Message::of(&head.headers).transpose()? {
        Some(Message::Answer) if head.status == StatusCode::OK => {
            Answer::parse(&read_answer(body).await?)?
        }
        Some(_) => {
            let message = "the response to the offer holds no answer";
            return Err(Error::malformed(message));
        }
        None => return Err(refusal::of_offer(destination, identity, &head)),
    };

    // The trust is asked who the responder may be. An answer always has a chain, so there is just
    // one candidate, with the key of the chain's first certificate.
    let standing = destination.standing(&answer.from.id, settings)?;
    let claim = Claim::new(answer.from.id.clone(), answer.from.chain.clone(), standing);
    let candidates = settings.verifier.candidates(claim, None, &settings.workers);
    let peer = candidates.await?.swap_remove(0);

    // Finishing the offer checks the responder's signature under that key.
    let is_quick = signature::is_quick(peer.public_key())
        && signature::is_quick(identity.certificate().public_key());
    let signer = identity.clone();
    let finish_and_sign = move || {
        let (token, secrets, transcript) = offer.finish(&answer)?;
        Ok::<_, Error>((
            token,
            secrets,
            signer.sign(&transcript.signed_by_requester()),
        ))
    };
    let finished = settings.workers.run_quick(is_quick, finish_and_sign);
    let (token, secrets, signing) = finished.await?;
    // A key that is kept elsewhere signs asynchronously.
    let proof = signing.await?;

    tracing::debug!(peer = %peer.id(), origin = destination.origin(), "shook hands");
    Ok(SealedArrangement {
        token,
        secrets,
        proof,
        peer: peer.with_protocol(Protocol::Sealed),
        route,
    })
}

/// Reads the body that holds an answer, up to [`MAX_ANSWER_LEN`] bytes.
async fn read_answer(body: Body) -> Result<Bytes, Error> {
    let limited = Body::new(Limited::new(body, MAX_ANSWER_LEN));
    match limited.bytes().await {
        Err(error) if error.kind() == ErrorKind::TooLarge => {
            let message = format_args!("the answer is over the limit of {MAX_ANSWER_LEN} bytes");
            Err(Error::new(ErrorKind::TooLarge, message))
        }
        result => result,
    }
}
