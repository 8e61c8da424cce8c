//! The handshake (sections 3.1, 6.3, 7.1 and 7.2).
//!
//! 1. The requester makes an [`Offer`], whose header has its id, a Diffie-Hellman share and a
//!    nonce.
//! 2. The responder parses an [`InitRequest`] and accepts it. It makes a share of its own, and a
//!    random *auth secret* that it encrypts to the requester's RSA key. It signs the transcript of
//!    both messages, and [`Acceptance::finish`] returns the response's headers.
//! 3. The requester parses an [`InitResponse`], and [`Offer::verify`] checks its signature. It
//!    decrypts the auth secret, and [`Agreement::finish`] returns the token and the keys.
//!
//! The signature authenticates the responder. The keys depend on the auth secret, so the first
//! request with a right MAC authenticates the requester.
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
use super::writer;
use super::{Dialect, Group, Header, Keys, Kind};
use crate::httpsec::protocol::NO_STORE;
use crate::httpsec::{Error, ErrorKind, PeerId};
use crate::pki::PublicKey;
use crate::primitives::random;

/// Room for a usual transcript of a handshake.
const CAPACITY: usize = 4096;
/// The length of the nonce (section 4.6).
const NONCE_LEN: usize = 32;
/// The length of the auth secret (section 6.6).
const AUTH_SECRET_LEN: usize = 32;

/// The directives that both messages have: who the sender claims to be, and its share.
pub(crate) struct Introduction {
    pub(crate) id: PeerId,
    /// A URI that holds the sender's certificate or says where it is (section 4.3).
    pub(crate) certificate: Option<String>,
    /// The sender's public Diffie-Hellman value.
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

    /// Writes a line with these directives, and then the `others`.
    fn write_line(
        &self,
        dialect: Dialect,
        others: [(Name, &str); 3],
    ) -> Result<HeaderValue, Error> {
        let mut directives = vec![
            (Name::Id, Some(self.id.as_str())),
            (Name::Dh, Some(self.dh.text.as_str())),
            (Name::Certificate, self.certificate.as_deref()),
        ];
        directives.extend(others.map(|(name, value)| (name, Some(value))));
        writer::write_line(dialect, Kind::Initialize, &directives)
    }

    fn add_to(&self, transcript: &mut Transcript) {
        transcript
            .add(self.id.as_str())
            .add(&*self.dh.text)
            .add(self.certificate.as_deref());
    }
}

/// The value of a base64 directive. The transcript needs the text exactly as it was sent.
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

/// An initialization request. Nothing signs it, so anyone can send one in any name.
pub(crate) struct InitRequest {
    pub(crate) dialect: Dialect,
    pub(crate) from: Introduction,
    /// The URL that the request was sent to.
    pub(crate) url: String,
    pub(crate) group: Group,
    /// Random bytes in base64. They only go into the transcript, so they are kept as text.
    nonce: String,
}

impl InitRequest {
    pub(crate) fn parse(header: &Header<'_>) -> Result<Self, Error> {
        let directives = header.directives()?;
        // The nonce's bytes are not needed, but `check_initialization` relies on its form.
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

    /// Does the responder's half of the key exchange, and prepares the response up to its
    /// signature.
    ///
    /// `id` and `certificate` are the responder's own. `requester` is the key that the trust
    /// accepts for the requester's id, and `now` is the time as an HTTP date.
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

        let auth_secret = Zeroizing::new(random::<AUTH_SECRET_LEN>());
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
        let secret = shared_secret(&dh_secret, &*auth_secret, transcript.as_bytes());
        let keys = Keys::derive(self.dialect, &secret);
        Ok(Acceptance {
            response,
            transcript,
            keys,
        })
    }

    /// The text that the responder signs: the directives of both messages (section 6.3).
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

/// The responder's state between accepting a request and signing the response.
pub(crate) struct Acceptance {
    /// The response, whose signature is still empty.
    response: InitResponse,
    transcript: Transcript,
    keys: Keys,
}

impl Acceptance {
    /// What the responder's private key must sign.
    pub(crate) fn to_sign(&self) -> &[u8] {
        self.transcript.as_bytes()
    }

    /// Adds the signature, and returns the response's headers and the keys to keep.
    pub(crate) fn finish(self, signature: &[u8]) -> Result<(HeaderMap, Keys), Error> {
        let InitResponse {
            from,
            token,
            auth,
            mut headers,
            ..
        } = self.response;
        let signature = BASE64.encode(signature);
        let others = [
            (Name::Token, &*token),
            (Name::Auth, &*auth.text),
            (Name::Signature, &*signature),
        ];
        let line = from.write_line(self.keys.dialect, others)?;

        headers.insert(WWW_AUTHENTICATE, line);
        headers.insert(CACHE_CONTROL, NO_STORE);
        Ok((headers, self.keys))
    }
}

/// An initialization response, not yet verified.
pub(crate) struct InitResponse {
    pub(crate) from: Introduction,
    token: String,
    /// The auth secret, encrypted to the requester's key.
    auth: Base64Value,
    signature: Vec<u8>,
    /// The response's `Expires`, which is the only header under the signature.
    headers: HeaderMap,
}

impl InitResponse {
    pub(crate) fn parse(header: &Header<'_>, headers: &HeaderMap) -> Result<Self, Error> {
        let directives = header.directives()?;
        check_expires(headers)?;

        let mut signed_headers = HeaderMap::new();
        if let Some(date) = headers.get(EXPIRES) {
            signed_headers.insert(EXPIRES, date.clone());
        }
        Ok(Self {
            from: Introduction::parse(&directives)?,
            token: directives.required(Name::Token)?.to_owned(),
            auth: Base64Value::parse(&directives, Name::Auth)?,
            signature: directives.bytes(Name::Signature)?,
            headers: signed_headers,
        })
    }
}

/// The requester's state between sending an initialization request and receiving the response.
pub(crate) struct Offer {
    pub(super) request: InitRequest,
    /// The private half of the `dh` in `request`.
    pub(super) share: KeyShare,
}

impl Offer {
    /// Makes a request with a new share and a new nonce. `id` and `certificate` are the
    /// requester's.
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
                nonce: BASE64.encode(random::<NONCE_LEN>()),
            },
            share,
        }
    }

    /// The request's `Authorization` line.
    pub(crate) fn header(&self) -> Result<HeaderValue, Error> {
        let InitRequest {
            dialect,
            from,
            url,
            group,
            nonce,
        } = &self.request;
        let others = [
            (Name::Url, &**url),
            (Name::Group, group.name()),
            (Name::Nonce, &**nonce),
        ];
        from.write_line(*dialect, others)
    }

    /// Checks the response's signature against the keys that are trusted for the responder, and
    /// completes the key exchange. Also returns the index of the key that made the signature.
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
        let agreement = Agreement {
            dialect: self.request.dialect,
            response,
            transcript,
            dh_secret,
        };
        Ok((signer, agreement))
    }
}

/// The requester's state between verifying a response and decrypting its auth secret.
///
/// Only this type gives out the `auth` directive, so the private key never decrypts anything that a
/// trusted responder has not signed.
pub(crate) struct Agreement {
    dialect: Dialect,
    response: InitResponse,
    pub(super) transcript: Transcript,
    pub(super) dh_secret: Zeroizing<Vec<u8>>,
}

impl Agreement {
    /// What the requester's private key must decrypt.
    pub(crate) fn to_decrypt(&self) -> &[u8] {
        &self.response.auth.bytes
    }

    /// Derives the keys with the decrypted auth secret, and returns them with their token.
    pub(crate) fn finish(self, auth_secret: &[u8]) -> Result<(String, Keys), Error> {
        if auth_secret.len() != AUTH_SECRET_LEN {
            return Err(Error::new(
                ErrorKind::BadKeyExchange,
                "the auth directive does not hold 32 bytes",
            ));
        }
        let secret = shared_secret(&self.dh_secret, auth_secret, self.transcript.as_bytes());
        Ok((self.response.token, Keys::derive(self.dialect, &secret)))
    }
}
