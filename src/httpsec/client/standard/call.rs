//! The course of one call in HTTPsec/1.0.

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Method, Response};

use super::continuation::{Answer, Payload};
use super::pool::Pool;
use crate::httpsec::body::standard::is_endless;
use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::escape::escape;
use crate::httpsec::client::pools::Pools;
use crate::httpsec::client::sends::Sends;
use crate::httpsec::client::settings::{Settings, StandardSettings};
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::standard::CIPHER_CODING;
use crate::httpsec::{Body, Error, ErrorKind, Identity};
use crate::support::headers;

/// How many headers the layer may add to a request: `Authorization`, `Accept-Encoding`,
/// `Content-Encoding`, `Content-Length` and the route.
const MAX_ADDED_HEADERS: usize = 5;

/// Protects a request, sends it, and verifies its response.
///
/// After a challenge it initializes anew and sends the request again, as often as `sends` allows.
pub(in crate::httpsec::client) async fn send(
    pools: &Pools<Pool>,
    settings: &Settings,
    head: &mut Parts,
    body: Body,
    sends: &mut Sends,
    transport: &mut impl Transport,
) -> Result<Response<Body>, Error> {
    escape(&mut head.uri)?;
    let destination = Destination::of(head)?;
    let chosen_identity = head.extensions.remove::<Identity>();
    if let Some(identity) = &chosen_identity
        && let Err(error) = identity.check_for_standard()
    {
        return Err(error.with_kind(ErrorKind::InvalidRequest));
    }
    let pool = pools.get(&destination, &head.uri, chosen_identity, settings);

    // The body is read before an arrangement is leased, so that a slow source ties up none.
    let mut payload = settings.prepare(head, body).await?;
    sends.may_repeat &= !matches!(payload, Payload::Stream(_));
    loop {
        let mut lease = pool.lease(settings, head, &destination, transport).await?;
        let sent_head = sends.begin(head);
        let exchange =
            settings.exchange(&mut lease, &destination, sent_head, &mut payload, transport);
        let challenge = match exchange.await {
            Ok(Answer::Verified(response)) => return Ok(response),
            Ok(Answer::Challenge(challenge)) => challenge,
            Err(error) => {
                sends.note_failure(&error);
                return Err(error);
            }
        };

        // The responder has most likely restarted, and then knows none of the pool's arrangements.
        lease.discard_all();
        if sends.is_last() {
            return Err(sends.give_up(challenge));
        }
    }
}

impl Settings {
    /// Checks that HTTPsec/1.0 can carry the request, and does all for its body that needs no
    /// arrangement.
    async fn prepare(&self, head: &mut Parts, body: Body) -> Result<Payload, Error> {
        let StandardSettings {
            spooler, ciphers, ..
        } = &self.standard;
        if headers::has_rare(&head.headers, &AUTHORIZATION) {
            let message = "the request has an Authorization header, which HTTPsec/1.0 needs for \
                           itself; sealed HTTPsec carries it";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        // Inserting into a header map that is full would panic.
        if head.headers.try_reserve(MAX_ADDED_HEADERS).is_err() {
            let message = "the request has too many headers";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        if headers::has_rare(&head.headers, &UPGRADE) || head.method == Method::CONNECT {
            self.check_stream("a protocol upgrade")?;
        }
        if !*ciphers {
            // Without this header, a proxy written in Go asks for gzip and unpacks the response,
            // which then fails its digest.
            head.headers
                .entry(ACCEPT_ENCODING)
                .or_insert(const { HeaderValue::from_static("identity") });
        }

        if is_endless(&head.headers, &head.extensions, &body) {
            self.check_stream("an endless stream")?;
            return Ok(Payload::Stream(body.unauthenticated(&mut head.headers)));
        }
        if *ciphers {
            headers::add_to_list(&mut head.headers, ACCEPT_ENCODING, CIPHER_CODING);
            return Ok(Payload::ToCipher(spooler.hold(body).await?));
        }
        let (spool, digest) = spooler.protect(body, &mut head.headers, None).await?;
        Ok(Payload::Plain(spool, digest))
    }
}
