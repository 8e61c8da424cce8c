//! A client layer's settings and state, and the course of one call.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT_ENCODING, AUTHORIZATION, UPGRADE};
use http::request::Parts;
use http::{Method, Request, Response, Uri};

use super::Idempotent;
use super::destination::Destination;
use super::standard::continuation::{Answer, Payload};
use super::standard::pool::Pools;
use crate::BoxError;
use crate::httpsec::body::{Spooler, is_endless};
use crate::httpsec::protocol::standard::CIPHER_CODING;
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{Body, CertificateFetcher, Dialect, Error, ErrorKind, Group, Identity, PeerId};
use crate::support::headers;

const MAX_SENDS: usize = 3;

pub(super) struct Requester {
    pub(super) settings: Settings,
    pub(super) pools: Pools,
}

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) identity: Identity,
    pub(super) verifier: Arc<Verifier>,
    pub(super) expected: Option<PeerId>,
    pub(super) expected_at: Vec<(Uri, PeerId)>,
    pub(super) fetcher: Option<CertificateFetcher>,
    pub(super) spooler: Arc<Spooler>,
    pub(super) workers: Workers,
    pub(super) dialect: Dialect,
    /// Empty for the dialect's default.
    pub(super) groups: Vec<Group>,
    pub(super) pool_size: usize,
    pub(super) idle_timeout: Duration,
    pub(super) max_age: Duration,
    pub(super) initialization_timeout: Duration,
    pub(super) ciphers: bool,
    pub(super) resends_all: bool,
    pub(super) allows_streams: bool,
}

/// What lies beneath the layer.
pub(super) trait Transport: Send {
    fn send(&mut self, request: Request<Body>) -> impl Future<Output = Result<Response<Body>, Error>> + Send;

    /// Gives back what readiness reserved. Waiting with it could starve the calls that are being waited for.
    fn release(&mut self) {}
}

pub(super) fn transport_error(cause: impl Into<BoxError>) -> Error {
    Error::new(ErrorKind::Transport, "the HTTP client failed").caused_by(cause)
}

impl Requester {
    pub(super) async fn send(
        &self,
        head: &mut Parts,
        body: Body,
        transport: &mut impl Transport,
    ) -> Result<Response<Body>, Error> {
        let settings = &self.settings;
        let destination = Destination::of(head)?;
        let chosen = head.extensions.remove::<Identity>();
        let pool =
            self.pools.get(&destination, &head.uri, chosen.as_ref().unwrap_or(&settings.identity), settings);
        // Before an arrangement is taken, so that a slow source holds none.
        let mut payload = self.prepare(head, body).await?;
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
                match self.exchange(&mut lease, &destination, sent, &mut payload, transport).await? {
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

    async fn prepare(&self, head: &mut Parts, body: Body) -> Result<Payload, Error> {
        let Settings { spooler, ciphers, .. } = &self.settings;
        if head.headers.contains_key(AUTHORIZATION) {
            let message = "the request has an Authorization header, which HTTPsec needs for itself";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        head.headers
            .try_reserve(4)
            .map_err(|_| Error::new(ErrorKind::InvalidRequest, "the request has too many headers"))?;
        if head.headers.contains_key(UPGRADE) || head.method == Method::CONNECT {
            self.check_stream("a protocol upgrade")?;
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

    pub(super) fn check_stream(&self, what: &str) -> Result<(), Error> {
        let cause = match (self.settings.allows_streams, self.settings.ciphers) {
            (true, false) => return Ok(()),
            (true, true) => "cannot be ciphered",
            (false, _) => "has no digest, and this client does not allow unauthenticated streams",
        };
        Err(Error::new(ErrorKind::Streaming, format_args!("{what} {cause}")))
    }
}

impl fmt::Debug for Requester {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { identity, verifier, ciphers, .. } = &self.settings;
        f.debug_struct("Requester")
            .field("identity", identity)
            .field("trust", verifier)
            .field("cipher", ciphers)
            .finish_non_exhaustive()
    }
}
