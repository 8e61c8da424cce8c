//! The handshake (sections 3.1, 6.3, 7.1 and 7.2).
//!
//! Each step returns what the next one needs, so none can be skipped. The two operations with a
//! private key are left to the caller, since that key may be remote.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use http::header::{CACHE_CONTROL, EXPIRES, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue};
use zeroize::Zeroizing;

use super::directives::{Directives, Name};
use super::group::KeyShare;
use super::keys::shared_secret;
use super::transcript::{Transcript, check_expires};
use super::writer::Writer;
use super::{Dialect, Group, Header, Keys, Kind};
use crate::httpsec::protocol::NO_STORE;
use crate::httpsec::{Error, ErrorKind, PeerId};
use crate::pki::PublicKey;
use crate::primitives::random;

const CAPACITY: usize = 4096;

/// The directives that both messages have.
pub(crate) struct Introduction {
    pub(crate) id: PeerId,
    pub(crate) certificate: Option<String>,
    dh: Base64Value,
}

impl Introduction {
    fn new(id: &PeerId, certificate: Option<&str>, dh: Vec<u8>) -> Self {
        Self {
            id: id.clone(),
            certificate: certificate.map(str::to_owned),
            dh: Base64Value::new(dh),
        }
    }

    fn parse(directives: &Directives<'_>) -> Result<Self, Error> {
        let certificate = directives.optional(Name::Certificate).map(str::to_owned);
        Ok(Self {
            id: directives.id()?,
            certificate,
            dh: Base64Value::parse(directives, Name::Dh)?,
        })
    }

    fn writer(&self, dialect: Dialect) -> Writer {
        let mut writer = Writer::new(dialect, Kind::Initialize, CAPACITY);
        writer
            .add(Name::Id, self.id.as_str())
            .add(Name::Dh, &*self.dh.text);
        writer.add(Name::Certificate, self.certificate.as_deref());
        writer
    }

    fn add_to(&self, transcript: &mut Transcript) {
        transcript
            .add(self.id.as_str())
            .add(&*self.dh.text)
            .add(self.certificate.as_deref());
    }
}

/// A base64 directive: its text for the transcript, and its bytes.
struct Base64Value {
    text: String,
    bytes: Vec<u8>,
}

impl Base64Value {
    fn new(bytes: Vec<u8>) -> Self {
        Self {
            text: BASE64.encode(&bytes),
            bytes,
        }
    }

    fn parse(directives: &Directives<'_>, name: Name) -> Result<Self, Error> {
        Ok(Self {
            bytes: directives.bytes(name)?,
            text: directives.required(name)?.to_owned(),
        })
    }
}

/// An initialization request.
pub(crate) struct InitRequest {
    pub(crate) dialect: Dialect,
    pub(crate) from: Introduction,
    pub(crate) url: String,
    pub(crate) group: Group,
    nonce: String,
}

impl InitRequest {
    pub(crate) fn parse(header: &Header<'_>) -> Result<Self, Error> {
        let directives = header.directives()?;
        directives.bits256(Name::Nonce)?;
        Ok(Self {
            dialect: header.dialect,
            from: Introduction::parse(&directives)?,
            url: directives.required(Name::Url)?.to_owned(),
            group: directives
                .required(Name::Group)?
                .parse()
                .map_err(|error| Error::new(ErrorKind::Unsupported, error))?,
            nonce: directives.required(Name::Nonce)?.to_owned(),
        })
    }

    /// The responder's public-key work, all but the signature.
    pub(crate) fn accept(
        &self,
        (id, certificate): (&PeerId, Option<&str>),
        requester: &PublicKey,
        token: &str,
        now: HeaderValue,
    ) -> Result<Acceptance, Error> {
        let share = KeyShare::generate(self.group);
        let from = Introduction::new(id, certificate, share.public());
        let dh_secret = share.agree(&self.from.dh.bytes)?;
        let auth_secret = Zeroizing::new(random::<32>());
        let auth = requester
            .rsa()
            .and_then(|key| key.encrypt(&*auth_secret))
            .map_err(|_| {
                Error::new(
                    ErrorKind::BadKeyExchange,
                    "the requester's key is not a usable RSA key",
                )
            })?;
        let headers = HeaderMap::from_iter([(EXPIRES, now)]);
        let response = InitResponse {
            from,
            token: token.to_owned(),
            auth: Base64Value::new(auth),
            signature: Vec::new(),
            headers,
        };
        let transcript = self.transcript(&response)?;
        let keys = Keys::derive(
            self.dialect,
            &shared_secret(&dh_secret, &*auth_secret, transcript.as_bytes()),
        );
        Ok(Acceptance {
            response,
            transcript,
            keys,
        })
    }

    pub(super) fn transcript(&self, response: &InitResponse) -> Result<Transcript, Error> {
        let mut transcript = Transcript::new(self.dialect, CAPACITY);
        self.from.add_to(&mut transcript);
        transcript
            .add(&*self.url)
            .add(self.group.name())
            .add(&*self.nonce);
        response.from.add_to(&mut transcript);
        transcript
            .add(&*response.token)
            .add(&*response.auth.text)
            .add_header(&EXPIRES, &response.headers)?;
        super::boundaries::check_initialization(transcript.as_bytes())?;
        Ok(transcript)
    }
}

/// A response that lacks only its signature.
pub(crate) struct Acceptance {
    response: InitResponse,
    transcript: Transcript,
    keys: Keys,
}

impl Acceptance {
    pub(crate) fn to_sign(&self) -> &[u8] {
        self.transcript.as_bytes()
    }

    pub(crate) fn finish(self, signature: &[u8]) -> Result<(HeaderMap, Keys), Error> {
        let InitResponse {
            from,
            token,
            auth,
            mut headers,
            ..
        } = self.response;
        let mut line = from.writer(self.keys.dialect);
        line.add(Name::Token, &*token)
            .add(Name::Auth, &*auth.text)
            .add(Name::Signature, &*BASE64.encode(signature));
        headers.insert(WWW_AUTHENTICATE, line.finish()?);
        headers.insert(CACHE_CONTROL, NO_STORE);
        Ok((headers, self.keys))
    }
}

/// An initialization response, not yet verified.
pub(crate) struct InitResponse {
    pub(crate) from: Introduction,
    token: String,
    auth: Base64Value,
    signature: Vec<u8>,
    /// `Expires` alone.
    headers: HeaderMap,
}

impl InitResponse {
    pub(crate) fn parse(header: &Header<'_>, headers: &HeaderMap) -> Result<Self, Error> {
        let directives = header.directives()?;
        check_expires(headers)?;
        Ok(Self {
            from: Introduction::parse(&directives)?,
            token: directives.required(Name::Token)?.to_owned(),
            auth: Base64Value::parse(&directives, Name::Auth)?,
            signature: directives.bytes(Name::Signature)?,
            headers: headers
                .get(EXPIRES)
                .map(|date| (EXPIRES, date.clone()))
                .into_iter()
                .collect(),
        })
    }
}

/// The requester's half of one initialization.
pub(crate) struct Offer {
    pub(super) request: InitRequest,
    pub(super) share: KeyShare,
}

impl Offer {
    pub(crate) fn new(
        dialect: Dialect,
        group: Group,
        (id, certificate): (&PeerId, Option<&str>),
        url: &str,
    ) -> Self {
        let share = KeyShare::generate(group);
        let from = Introduction::new(id, certificate, share.public());
        Self {
            request: InitRequest {
                dialect,
                from,
                url: url.to_owned(),
                group,
                nonce: BASE64.encode(random::<32>()),
            },
            share,
        }
    }

    pub(crate) fn header(&self) -> Result<HeaderValue, Error> {
        let InitRequest {
            dialect,
            from,
            url,
            group,
            nonce,
        } = &self.request;
        from.writer(*dialect)
            .add(Name::Url, &**url)
            .add(Name::Group, group.name())
            .add(Name::Nonce, &**nonce)
            .finish()
    }

    /// Checks the signature against the keys trusted for the responder, and tells which of them
    /// made it.
    pub(crate) fn verify<'k>(
        self,
        response: InitResponse,
        keys: impl IntoIterator<Item = &'k PublicKey>,
    ) -> Result<(usize, Agreement), Error> {
        let transcript = self.request.transcript(&response)?;
        let signed_by = |key: &PublicKey| {
            key.rsa()
                .and_then(|key| key.verify(transcript.as_bytes(), &response.signature))
                .is_ok()
        };
        let signer = keys.into_iter().position(signed_by).ok_or_else(|| {
            let message = format_args!(
                "the initialization response is not signed by the key of {}",
                response.from.id
            );
            Error::new(ErrorKind::BadKeyExchange, message)
        })?;
        let dh_secret = self.share.agree(&response.from.dh.bytes)?;
        Ok((
            signer,
            Agreement {
                dialect: self.request.dialect,
                response,
                transcript,
                dh_secret,
            },
        ))
    }
}

/// A verified response. Only this gives out `auth`, so that nothing unsigned is ever decrypted.
pub(crate) struct Agreement {
    dialect: Dialect,
    response: InitResponse,
    pub(super) transcript: Transcript,
    pub(super) dh_secret: Zeroizing<Vec<u8>>,
}

impl Agreement {
    pub(crate) fn to_decrypt(&self) -> &[u8] {
        &self.response.auth.bytes
    }

    /// The token and its keys.
    pub(crate) fn finish(self, auth_secret: &[u8]) -> Result<(String, Keys), Error> {
        if auth_secret.len() != 32 {
            return Err(Error::new(
                ErrorKind::BadKeyExchange,
                "the auth directive does not hold 32 bytes",
            ));
        }
        let secret = shared_secret(&self.dh_secret, auth_secret, self.transcript.as_bytes());
        Ok((self.response.token, Keys::derive(self.dialect, &secret)))
    }
}
