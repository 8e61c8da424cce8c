//! Verifies a continuation request, which is any request under a token (section 7.3).
//!
//! The head comes first: its MAC, the peer's trust and its count. Only then is the body held and
//! checked against the digest in the head, so a stranger cannot make the responder store anything.

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, EXPECT, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};
use hyper::upgrade::OnUpgrade;
use tokio::time::Instant;

use super::reply::Reply;
use super::{Admission, dialect};
use crate::httpsec::protocol::ROUTE;
use crate::httpsec::protocol::standard::{
    CIPHER_CODING, ContinuationRequest, Exchange, Header, Verified,
};
use crate::httpsec::server::extensions::SignedUrl;
use crate::httpsec::server::rejection;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::tokens::{Token, unknown_token};
use crate::httpsec::{Body, Dialect, Error, ErrorKind, Identity, UnauthenticatedBody, upgrade};
use crate::support::headers;
use crate::support::task::boxed_slow_path;

/// A head that has passed, and whose count is spent.
struct VerifiedHead {
    reply: Box<Reply>,
    /// What the MAC vouches for about the body: its digest, and whether it is ciphered.
    expected_body: Verified,
}

/// Verifies a request, and leaves `head` as the application should see it.
///
/// The caller answers an error with a challenge. A failure that calls for another response, such as
/// a protected 413, comes back as [`Admission::Refused`].
pub(super) async fn admit(
    responder: &Responder,
    header: &Header<'_>,
    head: &mut Parts,
    body: Body,
    identity: &Identity,
) -> Result<Admission, Error> {
    dialect::check(&responder.standard, header.dialect)?;
    let request = ContinuationRequest::parse(header)?;
    let token = Token::decode(request.token).ok_or_else(unknown_token)?;

    let verify = async {
        let verified =
            verify_head(responder, &request, header.dialect, token, head, identity).await?;
        verify_body(responder, verified, head, body).await
    };
    let admission = verify.await;

    if let Err(error) = &admission
        && ends_token(responder, error.kind())
    {
        boxed_slow_path(|| end_token(responder, token)).await?;
    }
    admission
}

/// Checks the URL, the token, the MAC and the trust, and then spends the count.
async fn verify_head(
    responder: &Responder,
    request: &ContinuationRequest<'_>,
    dialect: Dialect,
    token: Token,
    head: &mut Parts,
    identity: &Identity,
) -> Result<VerifiedHead, Error> {
    responder.check_url(request.url, head)?;

    // A token works only for the identity that made it.
    let now = Instant::now();
    let entry = responder.tokens.get_standard(token, now).await?;
    let entry = entry
        .filter(|entry| entry.responder == *identity.id())
        .ok_or_else(unknown_token)?;
    if entry.keys.dialect != dialect {
        return Err(Error::malformed("the token began in the other dialect"));
    }

    let exchange = Exchange {
        keys: &entry.keys,
        token: request.token,
        url: request.url,
        method: &head.method,
        count: request.count,
    };
    let expected_body = exchange.verify_request(request, &head.headers)?;
    if expected_body.digest.is_none() && !responder.standard.allows_streams {
        return Err(Error::new(
            ErrorKind::MissingDigest,
            "the request has no digest, and unauthenticated streams are not allowed",
        ));
    }

    // The approval is taken before the count advances. So if `end_tokens` runs meanwhile, either
    // the advance fails or the approval is withdrawn.
    let approval = responder.verifier.approve_request(&entry.peer, now).await?;
    responder.tokens.advance(token, request.count, now).await?;

    let wants_cipher = take_cipher_coding(&mut head.headers);
    let is_ciphered = wants_cipher || responder.standard.requires_cipher;
    let reply = Reply::new(entry, approval, request, head.method.clone(), is_ciphered);
    Ok(VerifiedHead {
        reply,
        expected_body,
    })
}

/// Holds the whole body and checks its digest. The application then reads its plaintext.
async fn verify_body(
    responder: &Responder,
    verified: VerifiedHead,
    head: &mut Parts,
    body: Body,
) -> Result<Admission, Error> {
    let VerifiedHead {
        reply,
        expected_body,
    } = verified;
    let settings = &responder.standard;

    let body = body.guarded_by(&reply.approval);
    let opened = settings
        .spooler
        .open(
            body,
            &mut head.headers,
            &mut head.extensions,
            expected_body,
            settings.requires_cipher,
        )
        .await;

    // The peer may have lost its trust while its body came.
    if let Err(reason) = reply.approval.confirm().await {
        return Ok(Admission::Refused(Box::new(rejection::cut(reason))));
    }

    match opened {
        Ok(body) => {
            prepare_head(responder, &reply, head).await;
            Ok(Admission::Verified { body, reply })
        }
        // A request that fails its digest is not authentic, and is challenged as for a wrong MAC.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::BadDigest | ErrorKind::MissingDigest
            ) =>
        {
            Err(error)
        }
        Err(error) => {
            let response = boxed_slow_path(|| reply.refuse(responder, error)).await;
            Ok(Admission::Refused(Box::new(response)))
        }
    }
}

/// Removes the headers that were meant for the way here, and tells the application of the peer.
async fn prepare_head(responder: &Responder, reply: &Reply, head: &mut Parts) {
    // The layer has met `Expect` by reading the body, so an inner proxy must not pass it on.
    head.headers.remove(EXPECT);
    head.headers.remove(ROUTE);

    // Nothing authenticates the bytes of an upgraded connection.
    if responder.standard.allows_streams
        && (headers::has_rare(&head.headers, &UPGRADE) || head.method == Method::CONNECT)
    {
        head.extensions.insert(UnauthenticatedBody);
    }
    if let Some(upgrade) = head.extensions.get_mut::<OnUpgrade>() {
        *upgrade = if reply.may_stream(responder) {
            boxed_slow_path(|| upgrade::guarded(upgrade.clone(), &reply.approval)).await
        } else {
            // The reply puts a 500 in place of the application's 101. hyper would still hand the
            // application the connection once that ends.
            upgrade::refused()
        };
    }

    let url = Bytes::copy_from_slice(reply.url().as_bytes());
    head.extensions.insert(reply.peer().clone());
    head.extensions.insert(SignedUrl(url));
}

/// Whether a request that has failed in this way ends the token that it names.
fn ends_token(responder: &Responder, failure: ErrorKind) -> bool {
    match failure {
        ErrorKind::UnknownToken | ErrorKind::Unavailable => false,
        ErrorKind::UntrustedPeer => true,
        _ => responder.standard.flushes_on_failure,
    }
}

/// Ends `token` if it is one of HTTPsec/1.0. A request can fail before its token is looked up, so
/// it may have named a sealed token, which it must not be able to end.
async fn end_token(responder: &Responder, token: Token) -> Result<(), Error> {
    let entry = responder.tokens.get_standard(token, Instant::now()).await?;
    if entry.is_some() {
        responder.tokens.remove(token).await?;
    }
    Ok(())
}

/// Takes the cipher out of `Accept-Encoding`, since the application is not to see that coding, and
/// returns whether the requester accepts a ciphered response.
fn take_cipher_coding(headers: &mut HeaderMap) -> bool {
    // Most lines are shorter than the cipher's name, and need not be split into items.
    let is_too_short = |line: &HeaderValue| line.len() < CIPHER_CODING.len();
    if headers.get_all(ACCEPT_ENCODING).iter().all(is_too_short) {
        return false;
    }
    let is_cipher =
        |item: &&[u8]| headers::essence(item).eq_ignore_ascii_case(CIPHER_CODING.as_bytes());
    let Some(item) = headers::items(headers, &ACCEPT_ENCODING).find(is_cipher) else {
        return false;
    };
    // A weight of 0 means "not acceptable" (RFC 9110 section 12.4.2).
    let is_accepted = weight_of(item) != Some(0.0);

    let others = headers::items(headers, &ACCEPT_ENCODING).filter(|item| !is_cipher(item));
    let others = headers::join(others);
    if others.is_empty() {
        headers.remove(ACCEPT_ENCODING);
    } else {
        headers.insert(ACCEPT_ENCODING, others);
    }
    is_accepted
}

/// The number in an item such as `gzip;q=0.5`.
fn weight_of(item: &[u8]) -> Option<f32> {
    let digits = item.split(|byte| *byte == b'=').nth(1)?;
    str::from_utf8(digits).ok()?.trim().parse().ok()
}
