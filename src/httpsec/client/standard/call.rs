//! The course of one call.

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response};

use super::continuation::{Answer, Payload};
use super::pool::Pools;
use crate::httpsec::body::is_endless;
use crate::httpsec::client::Idempotent;
use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::escape::escape;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::client::transport::Transport;
use crate::httpsec::protocol::standard::CIPHER_CODING;
use crate::httpsec::{Body, Error, ErrorKind, Identity};
use crate::support::headers;

const MAX_SENDS: usize = 3;

impl Pools {
    pub(in crate::httpsec::client) async fn send(
        &self,
        settings: &Settings,
        head: &mut Parts,
        body: Body,
        transport: &mut impl Transport,
    ) -> Result<Response<Body>, Error> {
        escape(&mut head.uri)?;
        let destination = Destination::of(head)?;
        let chosen = head.extensions.remove::<Identity>();
        let pool = self.get(&destination, &head.uri, chosen.as_ref().unwrap_or(&settings.identity), settings);
        // Before an arrangement is taken, so that a slow source holds none.
        let mut payload = settings.prepare(head, body).await?;
        let is_harmless = head.method.is_idempotent() || head.extensions.get::<Idempotent>().is_some();
        let may_resend = (is_harmless || settings.resends_all) && !matches!(payload, Payload::Stream(_));

        let mut sends = 0;
        loop {
            let mut lease = pool.lease(settings, (head, &destination), transport).await?;
            sends += 1;
            let is_last = !may_resend || sends == MAX_SENDS;
            let sent =
                if is_last { std::mem::replace(head, Request::new(()).into_parts().0) } else { head.clone() };
            let challenge =
                match settings.exchange(&mut lease, &destination, sent, &mut payload, transport).await? {
                    Answer::Verified(response) => return Ok(response),
                    Answer::Challenge(challenge) => challenge,
                };
            // The responder has most likely restarted, and then knows none of them.
            lease.discard_all();
            if is_last {
                return Err(challenge.noting(match may_resend {
                    true => "it was sent three times, and may or may not have run",
                    false => "it may or may not have run, so it was not sent again",
                }));
            }
        }
    }
}

impl Settings {
    async fn prepare(&self, head: &mut Parts, body: Body) -> Result<Payload, Error> {
        let Settings { spooler, ciphers, .. } = self;
        if head.headers.contains_key(AUTHORIZATION) {
            let message = "the request has an Authorization header, which HTTPsec needs for itself";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        head.headers
            .try_reserve(5)
            .map_err(|_| Error::new(ErrorKind::InvalidRequest, "the request has too many headers"))?;
        if head.headers.contains_key(UPGRADE) || head.method == Method::CONNECT {
            self.check_stream("a protocol upgrade")?;
        }
        if !*ciphers {
            // Go's proxies would ask for gzip in the caller's place, and unpack it.
            head.headers.entry(ACCEPT_ENCODING).or_insert(const { HeaderValue::from_static("identity") });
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
