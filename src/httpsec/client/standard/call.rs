//! The course of one call.

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response};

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
    let chosen = head.extensions.remove::<Identity>();
    if let Some(chosen) = &chosen {
        chosen
            .check_for_standard()
            .map_err(|error| error.with_kind(ErrorKind::InvalidRequest))?;
    }
    let pool = pools.get(&destination, &head.uri, chosen.as_ref(), settings);
    // Before an arrangement is taken, so that a slow source holds none.
    let mut payload = settings.prepare(head, body).await?;
    sends.may_repeat &= !matches!(payload, Payload::Stream(_));
    loop {
        let mut lease = pool
            .lease(settings, (head, &destination), transport)
            .await?;
        let is_last = sends.begin();
        let sent = if is_last {
            std::mem::replace(head, Request::new(()).into_parts().0)
        } else {
            head.clone()
        };
        let answer = settings
            .exchange(&mut lease, &destination, sent, &mut payload, transport)
            .await;
        let challenge = match answer.inspect_err(|error| sends.note_failure(error))? {
            Answer::Verified(response) => return Ok(response),
            Answer::Challenge(challenge) => challenge,
        };
        // The responder has most likely restarted, and then knows none of them.
        lease.discard_all();
        if is_last {
            return Err(sends.give_up(challenge));
        }
    }
}

impl Settings {
    async fn prepare(&self, head: &mut Parts, body: Body) -> Result<Payload, Error> {
        let StandardSettings {
            spooler, ciphers, ..
        } = &self.standard;
        if head.headers.contains_key(AUTHORIZATION) {
            let message = "the request has an Authorization header, which HTTPsec/1.0 needs for itself; sealed HTTPsec carries it";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        head.headers.try_reserve(5).map_err(|_| {
            Error::new(
                ErrorKind::InvalidRequest,
                "the request has too many headers",
            )
        })?;
        if head.headers.contains_key(UPGRADE) || head.method == Method::CONNECT {
            self.check_stream("a protocol upgrade")?;
        }
        if !*ciphers {
            // Go's proxies would ask for gzip in the caller's place, and unpack it.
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
