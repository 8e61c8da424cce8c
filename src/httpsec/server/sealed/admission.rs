//! The checks that stand between a sealed request and the application.
//!
//! They are steps 1 to 6 under "At the responder" in `docs/sealed.md`, and their order matters.
//! The count advances only once the request is known to be the peer's, so a forged request cannot
//! use up a count that the peer still needs.

use bytes::Bytes;
use http::request::Parts;
use tokio::time::Instant;

use super::reply::Reply;
use super::target;
use super::uploads::UploadGuard;
use crate::httpsec::body::sealed::Fault;
use crate::httpsec::protocol::sealed::{
    Keys, OpenedRequest, RecordReader, SealedRequest, Transcript, replaces, signature,
};
use crate::httpsec::server::extensions::SignedUrl;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::{Arrangement, ProtocolEntry, Token, TokenEntry, unknown_token};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Body, Error, ErrorKind, Peer};
use crate::support::task::boxed_slow_path;

/// What the rest of a call needs, once its request has passed every check.
pub(super) struct Admitted<'a> {
    /// Seals the response.
    pub(super) reply: Reply,
    /// Opens the body. It is `None` if the sealed head says that there is no body.
    pub(super) records: Option<RecordReader>,
    /// Where the body's failure is recorded. Only a body that streams can fail later, and has one.
    pub(super) fault: Option<Fault>,
    /// While this lives, replacing the request's token raises `fault`.
    pub(super) upload: Option<UploadGuard<'a>>,
}

/// The parts of a sealed head that are for the responder, and not for the application.
struct ResponderParts {
    /// The requester's signature of the handshake. It is ignored once the token is proven.
    proof: Bytes,
    /// The tokens that the requester has dropped, and asks to have ended.
    replaced: Vec<Token>,
    records: Option<RecordReader>,
}

/// Checks a request and spends its count. `head` comes in as the outer head, and leaves as the
/// inner one, decrypted and with the [`Peer`] in its extensions. Nothing is read of `body`.
pub(super) async fn admit<'a>(
    responder: &'a Responder,
    request: SealedRequest,
    head: &mut Parts,
    body: &Body,
) -> Result<Admitted<'a>, Error> {
    let SealedRequest {
        token,
        count,
        exchange,
        ..
    } = request;
    let now = Instant::now();

    // Step 1: find the token.
    let entry = responder.tokens.get_sealed(token, now).await?;
    let entry = entry.ok_or_else(unknown_token)?;

    // Step 2: open the head, and check it against the outer one.
    let opened = request.open(&entry.keys.secrets)?;
    let ResponderParts {
        proof,
        replaced,
        records,
    } = replace_head(responder, opened, head)?;

    // Step 3: the inner URL must choose the identity that made the token.
    if !responder.with_identity(head, |identity| *identity.id() == entry.responder) {
        let note = "it was made under another identity than the request chooses";
        return Err(unknown_token().noting(note));
    }

    // Step 4: check the proof of a token that is still unproven, and then the trust.
    let mut proven = None;
    if let Some(transcript) = &entry.keys.unproven {
        let check = || check_proof(responder, token, &entry, transcript, proof);
        proven = Some(boxed_slow_path(check).await?);
    }
    let approval = check_trust(responder, token, &entry.peer, now).await?;

    // Two things can end this token meanwhile: `end_tokens`, and a request that replaces it. If
    // either comes before the count advances, the advance fails. If it comes after, it must find
    // the approval to withdraw or the upload to fail, so both exist first.
    let fault = body.fault_for(records.as_ref());
    let uploads = &responder.sealed.uploads;
    let upload = fault
        .as_ref()
        .map(|fault| uploads.track(token, &entry.peer, fault));

    // Step 5: advance the lane's count, which stops replays. The same write marks the token proven.
    responder
        .tokens
        .advance_lane(token, count, proven, now)
        .await?;

    // Step 6: end the tokens that the request replaces.
    if !replaced.is_empty() {
        boxed_slow_path(|| end_replaced(responder, replaced, &entry.peer)).await?;
    }

    // The trust may have changed while the store was answering.
    approval.confirm().await?;

    head.extensions.insert(entry.peer.clone());
    let reply = Reply::new(entry, approval, exchange, head.method.clone());
    Ok(Admitted {
        reply,
        records,
        fault,
        upload,
    })
}

/// Checks the inner method and URL against the outer `head`, and then puts the inner headers and
/// URL in place of the outer ones.
fn replace_head(
    responder: &Responder,
    request: OpenedRequest,
    head: &mut Parts,
) -> Result<ResponderParts, Error> {
    let OpenedRequest {
        proof,
        method,
        url,
        mut headers,
        records,
    } = request;
    let replaced = replaces::take(&mut headers);

    target::check_method(&method, head)?;
    let inner_url = target::check_url(responder, &url, head)?;

    let rules = &responder.sealed.outer_header_rules;
    let outer_headers = rules.swap_in(&mut head.headers, headers);
    inner_url.apply_to(head)?;

    // `Upgrade` is never sealed, so hyper can only have prepared one for an unauthenticated header.
    head.extensions.remove::<hyper::upgrade::OnUpgrade>();
    head.extensions.insert(outer_headers);
    head.extensions.insert(SignedUrl(url));

    Ok(ResponderParts {
        proof,
        replaced,
        records,
    })
}

/// Checks that the requester holds the peer's private key, and returns the token's arrangement
/// marked as proven, for the store.
///
/// Anyone can send an offer in a peer's name, and so learn a token's secrets. Opening the head
/// therefore says nothing of the sender until this check has passed. A missing proof leaves the
/// token as it is, and a wrong one ends it.
async fn check_proof(
    responder: &Responder,
    token: Token,
    entry: &TokenEntry<Keys>,
    transcript: &Transcript,
    proof: Bytes,
) -> Result<Box<Arrangement>, Error> {
    let id = entry.peer.id();
    if proof.is_empty() {
        let message = format_args!(
            "the request has no proof, and nothing has shown yet that it comes from {id}"
        );
        return Err(Error::new(ErrorKind::BadKeyExchange, message));
    }

    let key = entry.peer.public_key().clone();
    let signed = transcript.signed_by_requester();
    let is_quick = signature::is_quick(&key);
    let verify = move || signature::verify(&key, &signed, &proof);
    if responder.workers.run_quick(is_quick, verify).await.is_err() {
        responder.tokens.remove(token).await?;
        return Err(Error::new(
            ErrorKind::BadKeyExchange,
            format_args!("the proof was not made with the key of {id}"),
        ));
    }

    let mut proven = entry.clone();
    proven.keys.unproven = None;
    Ok(Box::new(Arrangement(ProtocolEntry::Sealed(proven))))
}

/// Checks that the peer is still trusted. A peer that is not loses the token, but an outage of the
/// trust leaves the token for a later request.
async fn check_trust(
    responder: &Responder,
    token: Token,
    peer: &Peer,
    now: Instant,
) -> Result<Approval, Error> {
    match responder.verifier.approve_request(peer, now).await {
        Err(error) if error.kind() == ErrorKind::UntrustedPeer => {
            boxed_slow_path(|| responder.tokens.remove(token)).await?;
            Err(error)
        }
        result => result,
    }
}

/// Ends the tokens that `peer` has dropped, so that an earlier request which someone on the path
/// holds back cannot run after this one. A token of another peer is passed over.
async fn end_replaced(responder: &Responder, tokens: Vec<Token>, peer: &Peer) -> Result<(), Error> {
    let reason = || {
        Error::new(
            ErrorKind::UnknownToken,
            "the body was cut: its sender has replaced its token",
        )
    };
    for token in tokens {
        responder.tokens.remove_own(token, peer).await?;
        // A body may still be streaming even if its token had left the store already.
        responder.sealed.uploads.fail(token, peer, reason);
    }
    Ok(())
}
