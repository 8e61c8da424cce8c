//! The checks that stand between a sealed request and the application, in the specification's
//! order.

use bytes::Bytes;
use http::request::Parts;
use tokio::time::Instant;

use super::reply::Reply;
use super::target;
use super::uploads::UploadGuard;
use crate::httpsec::body::Fault;
use crate::httpsec::protocol::sealed::{
    Keys, OpenedRequest, RecordReader, SealedRequest, Transcript, replaces, signature,
};
use crate::httpsec::server::extensions::SignedUrl;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::{Arrangement, Terms, Token, TokenEntry, unknown_token};
use crate::httpsec::{Body, Error, ErrorKind, Peer};
use crate::support::task::boxed_slow_path;

/// A request that may go to the application.
pub(super) struct Admitted<'a> {
    pub(super) reply: Reply,
    pub(super) records: Option<RecordReader>,
    /// A body that streams has both of these.
    pub(super) fault: Option<Fault>,
    pub(super) listing: Option<UploadGuard<'a>>,
}

/// What a sealed head has for the responder itself.
struct Unsealed {
    proof: Bytes,
    replaced: Vec<Token>,
    records: Option<RecordReader>,
}

/// Spends the request's count, and makes `head` the one that was sealed.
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
    let record = responder
        .tokens
        .get_sealed(token, now)
        .await?
        .ok_or_else(unknown_token)?;
    let Unsealed {
        proof,
        replaced,
        records,
    } = unseal(responder, request.open(&record.keys.secrets)?, head)?;
    if !responder.with_identity(head, |identity| *identity.id() == record.responder) {
        return Err(
            unknown_token().noting("it was made under another identity than the request chooses")
        );
    }
    let proven = match &record.keys.unproven {
        Some(transcript) => {
            Some(boxed_slow_path(|| prove(responder, (token, &record), transcript, proof)).await?)
        }
        None => None,
    };
    // The approval is taken before the count advances, so that `end_tokens` reaches this request
    // through one of them.
    let approval = match responder.verifier.confirm(&record.peer, now).await {
        Ok(approval) => approval,
        Err(error) => {
            if error.kind() == ErrorKind::UntrustedPeer {
                boxed_slow_path(|| responder.tokens.remove(token)).await?;
            }
            return Err(error);
        }
    };
    // In the same way, a request that replaces this token either finds the body listed or makes the
    // advance fail.
    let fault = body.fault_for(records.as_ref());
    let listing = fault
        .as_ref()
        .map(|fault| responder.sealed.uploads.list(token, &record.peer, fault));
    responder
        .tokens
        .advance_lane(token, count, proven, now)
        .await?;
    if !replaced.is_empty() {
        boxed_slow_path(|| end_replaced(responder, replaced, &record.peer)).await?;
    }
    // The trust may have changed while the store was answering.
    approval.confirm().await?;
    head.extensions.insert(record.peer.clone());
    let reply = Reply::new(record, approval, exchange, head.method.clone());
    Ok(Admitted {
        reply,
        records,
        fault,
        listing,
    })
}

/// Ends the tokens that `peer` has dropped, so that a request which the path holds back cannot run
/// after this one.
async fn end_replaced(responder: &Responder, tokens: Vec<Token>, peer: &Peer) -> Result<(), Error> {
    let reason = || {
        Error::new(
            ErrorKind::UnknownToken,
            "the body was cut: its sender has replaced its token",
        )
    };
    for token in tokens {
        responder.tokens.remove_own(token, peer).await?;
        // A body may be waiting although the store no longer had its token.
        responder.sealed.uploads.fail(token, peer, reason);
    }
    Ok(())
}

fn unseal(
    responder: &Responder,
    request: OpenedRequest,
    head: &mut Parts,
) -> Result<Unsealed, Error> {
    let OpenedRequest {
        proof,
        method,
        url,
        mut headers,
        records,
    } = request;
    let replaced = replaces::take(&mut headers);
    target::check_method(&method, head)?;
    let target = target::check_url(responder, &url, head)?;
    let outer = responder
        .sealed
        .outer_header_rules
        .swap_in(&mut head.headers, headers);
    target.apply(head)?;
    // Only an outer header can have asked for it.
    head.extensions.remove::<hyper::upgrade::OnUpgrade>();
    head.extensions.insert(outer);
    head.extensions.insert(SignedUrl(url));
    Ok(Unsealed {
        proof,
        replaced,
        records,
    })
}

/// Anyone can send an offer in a peer's name, and so hold these keys. Only the proof shows the
/// peer's own key.
async fn prove(
    responder: &Responder,
    (token, record): (Token, &TokenEntry<Keys>),
    transcript: &Transcript,
    proof: Bytes,
) -> Result<Box<Arrangement>, Error> {
    let (id, key, message) = (
        record.peer.id(),
        record.peer.public_key().clone(),
        transcript.of_requester(),
    );
    if proof.is_empty() {
        let message = format_args!(
            "the request has no proof, and nothing has shown yet that it comes from {id}"
        );
        return Err(Error::new(ErrorKind::BadKeyExchange, message));
    }
    let is_quick = signature::is_quick(&key);
    if responder
        .workers
        .run_quick(is_quick, move || signature::verify(&key, &message, &proof))
        .await
        .is_err()
    {
        responder.tokens.remove(token).await?;
        return Err(Error::new(
            ErrorKind::BadKeyExchange,
            format_args!("the proof was not made with the key of {id}"),
        ));
    }
    let mut proven = record.clone();
    proven.keys.unproven = None;
    Ok(Box::new(Arrangement(Terms::Sealed(proven))))
}
