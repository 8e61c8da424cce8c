//! A server layer's settings and state, and what it does with each kind of request (section 3.4).

use std::fmt;
use std::sync::Arc;

use http::header::{AUTHORIZATION, EXPECT};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response};
use tokio::sync::Semaphore;

use super::standard::initialization::Initialization;
use super::standard::reply::Reply;
use crate::httpsec::body::Spooler;
use crate::httpsec::protocol::Target;
use crate::httpsec::protocol::standard::{Header, Kind, challenge, is_httpsec};
use crate::httpsec::tokens::Tokens;
use crate::httpsec::trust::Verifier;
use crate::httpsec::workers::Workers;
use crate::httpsec::{Body, CertificateFetcher, Dialect, Error, ErrorKind, Group, Identity, PublicUrl};

#[derive(Clone)]
pub(super) struct Responder {
    pub(super) identity: Identity,
    pub(super) choose_identity: Option<Arc<ChooseIdentity>>,
    pub(super) verifier: Arc<Verifier>,
    pub(super) fetcher: Option<CertificateFetcher>,
    pub(super) tokens: Tokens,
    pub(super) spooler: Arc<Spooler>,
    pub(super) workers: Workers,
    pub(super) queue: Arc<Semaphore>,
    pub(super) groups: Vec<Group>,
    pub(super) public_urls: Vec<PublicUrl>,
    pub(super) is_optional: bool,
    pub(super) requires_cipher: bool,
    pub(super) allows_secarta: bool,
    pub(super) allows_streams: bool,
    pub(super) flushes: bool,
}

type ChooseIdentity = dyn Fn(&Parts) -> Option<Identity> + Send + Sync;

pub(super) enum Outcome {
    /// The inner service is not to see the request.
    Answered(Box<Response<Body>>),
    /// It has passed the cheap checks.
    Initialization(Box<Initialization>),
    Anonymous(Body),
    Verified(Body, Reply),
}

/// In the extensions of a request that was let through with no header: the challenge that it was spared.
#[derive(Clone)]
#[cfg_attr(not(feature = "axum"), expect(dead_code, reason = "only the extractor reads it"))]
pub(super) struct Anonymous(pub(super) HeaderValue);

impl Responder {
    pub(super) async fn admit(&self, head: &mut Parts, body: Body) -> Outcome {
        let chosen = self.choose_identity.as_ref().and_then(|choose| choose(head));
        let identity = chosen.as_ref().unwrap_or(&self.identity);
        let refuse = |dialect, error| {
            Outcome::Answered(Box::new(super::rejection::challenge(dialect, identity.id(), error)))
        };
        // HTTPsec-Java initializes only when challenged, in its own dialect. Ours reads both.
        let plain_dialect = if self.allows_secarta { Dialect::Secarta } else { Dialect::Standard };

        let line = take_line(&mut head.headers);
        if self.is_optional && matches!(line, Ok(None)) {
            head.extensions.insert(Anonymous(challenge(plain_dialect, identity.id())));
            return Outcome::Anonymous(body);
        }
        // Reading would tell a sender that is waiting for 100 Continue to go on.
        let body = body.lingering(!head.headers.contains_key(EXPECT));
        let line = match line {
            Ok(Some(line)) => line,
            Ok(None) => {
                return refuse(
                    plain_dialect,
                    Error::new(ErrorKind::Unprotected, "the request has no HTTPsec header"),
                );
            }
            Err(error) => return refuse(plain_dialect, error),
        };
        let header = match Header::parse(line.as_bytes()) {
            Ok(header) => header,
            Err(error) => return refuse(plain_dialect, error),
        };
        let dialect = if self.allows_secarta { header.dialect } else { Dialect::Standard };
        match header.kind {
            Kind::Continue => self
                .resume(&header, head, body, identity)
                .await
                .unwrap_or_else(|error| refuse(dialect, error)),
            Kind::Initialize => match self.check_initialization(&header, head, body, identity) {
                Ok(initialization) => Outcome::Initialization(Box::new(initialization)),
                Err(error) => Outcome::Answered(Box::new(super::rejection::bad_initialization(error))),
            },
            Kind::Challenge => refuse(dialect, Error::malformed("a request cannot be a challenge")),
        }
    }

    pub(super) fn check_dialect(&self, dialect: Dialect) -> Result<(), Error> {
        if dialect == Dialect::Secarta && !self.allows_secarta {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "the request is in the Secarta dialect, which is not enabled",
            ));
        }
        Ok(())
    }

    pub(super) fn check_url(&self, signed: &str, head: &Parts) -> Result<(), Error> {
        // `Router::nest` takes its prefix off the URI before its layers run.
        #[cfg(feature = "axum")]
        let uri =
            head.extensions.get::<axum::extract::OriginalUri>().map_or(&head.uri, |original| &original.0);
        #[cfg(not(feature = "axum"))]
        let uri = &head.uri;
        #[cfg(feature = "httpsy")]
        let proven = head.extensions.get().map(crate::httpsy::Secured::authority);
        #[cfg(not(feature = "httpsy"))]
        let proven = None;
        Target { uri, headers: &head.headers, proven }.check(signed, &self.public_urls)
    }
}

/// Takes our `Authorization` line out, since it is of no use to the application. Another scheme's stays.
fn take_line(headers: &mut HeaderMap) -> Result<Option<HeaderValue>, Error> {
    let lines = headers.get_all(AUTHORIZATION).into_iter();
    match lines.fold((0, false), |(count, found), line| (count + 1, found || is_httpsec(line.as_bytes()))) {
        (_, false) => Ok(None),
        (1, true) => Ok(headers.remove(AUTHORIZATION)),
        _ => Err(Error::malformed("the request has more than one Authorization header")),
    }
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Responder")
            .field("identity", &self.identity)
            .field("trust", &self.verifier)
            .field("optional", &self.is_optional)
            .finish_non_exhaustive()
    }
}
