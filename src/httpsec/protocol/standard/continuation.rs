//! Protecting and verifying the heads of requests and responses (sections 3.2, 7.3 and 7.4).
//!
//! Both ends describe a call with an [`Exchange`]. The sender of a message adds a header with the
//! count, the body's digest and a MAC. The receiver checks the MAC and gets a [`Verified`], which
//! holds the digest that the body must then have.

use std::fmt;

use base64_simd::{AsOut, STANDARD as BASE64};
use http::header::{AUTHORIZATION, CONTENT_ENCODING, EXPIRES, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::caching::keep_private;
use super::canonical::canonicalize;
use super::diagnosis::likely_change;
use super::directives::{Directives, Name};
use super::transcript::{Message, Transcript, check_expires, drop_unfit_validators};
use super::writer;
use super::{CIPHER_CODING, Cipher, Dialect, Header, Keys, Kind};
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::symmetric::equal;

/// The SHA-256 of a body as it is sent.
pub(crate) type Digest = [u8; 32];

/// The length of 32 bytes in base64.
const BASE64_LEN: usize = 44;
/// Room for a usual transcript apart from its URL.
const TRANSCRIPT_CAPACITY: usize = 256;

/// The place of a request among those of its token (section 4.10).
///
/// A responder accepts a request only if its count is above that of the token's last response.
/// That is what stops replays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Count(u128);

impl Count {
    /// Returns `None` unless `count` is above 0 and below 2<sup>128</sup> − 1, which leaves room
    /// for the count of the response.
    pub fn new(count: u128) -> Option<Self> {
        (1..u128::MAX).contains(&count).then_some(Self(count))
    }

    /// The request's own number.
    pub fn get(self) -> u128 {
        self.0
    }

    /// The number of the request's response, which every later request must exceed.
    pub fn of_response(self) -> u128 {
        self.0 + 1
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One request and its response under an arrangement.
///
/// The MACs of both messages cover these values, which binds a response to its request.
#[derive(Clone, Copy)]
pub(crate) struct Exchange<'a> {
    pub(crate) keys: &'a Keys,
    /// The text of the request's `token` directive.
    pub(crate) token: &'a str,
    /// The text of the request's `url` directive.
    pub(crate) url: &'a str,
    pub(crate) method: &'a Method,
    pub(crate) count: Count,
}

impl Exchange<'_> {
    /// The cipher for the request's body.
    pub(crate) fn request_cipher(&self) -> Box<Cipher> {
        let key = &self.keys.request_cipher;
        Cipher::new(key, key, self.count.get())
    }

    /// The cipher for the response's body.
    pub(crate) fn response_cipher(&self) -> Box<Cipher> {
        let iv_key = match self.keys.dialect {
            // Section 6.8 makes the response's IV with the request's key.
            Dialect::Standard => &self.keys.request_cipher,
            Dialect::Secarta => &self.keys.response_cipher,
        };
        Cipher::new(&self.keys.response_cipher, iv_key, self.count.of_response())
    }

    /// Adds `Authorization` to a request. `digest` is `None` for a body that is not authenticated.
    pub(crate) fn protect_request(
        &self,
        headers: &mut HeaderMap,
        digest: Option<&Digest>,
    ) -> Result<(), Error> {
        let line = self.write_line(Message::Request, headers, digest)?;
        headers
            .try_insert(AUTHORIZATION, line)
            .map_err(Error::malformed)?;
        Ok(())
    }

    /// Adds `WWW-Authenticate` to a response, and keeps the response out of shared caches.
    ///
    /// `now` is the time as an HTTP date, which becomes `Expires` (section 5.3).
    pub(crate) fn protect_response(
        &self,
        status: StatusCode,
        headers: &mut HeaderMap,
        digest: Option<&Digest>,
        now: HeaderValue,
    ) -> Result<(), Error> {
        // Three headers are added below, and adding to a full map would panic.
        headers.try_reserve(3).map_err(Error::malformed)?;
        headers.insert(EXPIRES, now);
        keep_private(headers);

        let message = Message::Response(status);
        let mut line = self.write_line(message, headers, digest);
        if line.is_err() {
            // The cause may be a header that the response can do without.
            drop_unfit_validators(headers, self.keys.dialect);
            line = self.write_line(message, headers, digest);
        }
        headers.append(WWW_AUTHENTICATE, line?);
        Ok(())
    }

    /// Checks a request's MAC. The caller checks its URL, and advances its count.
    pub(crate) fn verify_request(
        &self,
        request: &ContinuationRequest<'_>,
        headers: &HeaderMap,
    ) -> Result<Verified, Error> {
        self.verify(Message::Request, &request.authenticator, headers)
    }

    /// Checks a response's count, `Expires` and MAC.
    pub(crate) fn verify_response(
        &self,
        header: &Header<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Result<Verified, Error> {
        let received = Authenticator::parse(&header.directives()?)?;
        let expected = self.count.of_response();
        if received.count != expected {
            let message = format_args!(
                "the response has count {}, expected {expected}",
                received.count
            );
            return Err(Error::new(ErrorKind::BadCount, message));
        }
        check_expires(headers)?;
        self.verify(Message::Response(status), &received, headers)
    }

    /// Computes the MAC of a message, and writes the line that carries it.
    fn write_line(
        &self,
        message: Message,
        headers: &HeaderMap,
        digest: Option<&Digest>,
    ) -> Result<HeaderValue, Error> {
        if digest.is_none() && self.keys.dialect == Dialect::Secarta {
            return Err(Error::new(
                ErrorKind::Streaming,
                "the Secarta dialect has no bodies without a digest",
            ));
        }

        let count = match message {
            Message::Request => self.count.get(),
            Message::Response(_) => self.count.of_response(),
        };
        let mut count_buffer = itoa::Buffer::new();
        let count = count_buffer.format(count);
        let mut digest_buffer = [0; BASE64_LEN];
        let digest = digest.map(|digest| encode(digest, &mut digest_buffer));
        let mut mac_buffer = [0; BASE64_LEN];
        let mac = encode(&self.mac(message, count, digest, headers)?, &mut mac_buffer);

        let is_request = matches!(message, Message::Request);
        let directives = [
            (Name::Token, is_request.then_some(self.token)),
            (Name::Url, is_request.then_some(self.url)),
            (Name::Count, Some(count)),
            (Name::Digest, digest),
            (Name::Mac, Some(mac)),
        ];
        writer::write_line(self.keys.dialect, Kind::Continue, &directives)
    }

    /// Checks the MAC of a message, and then reads what its head says of its body.
    fn verify(
        &self,
        message: Message,
        received: &Authenticator<'_>,
        headers: &HeaderMap,
    ) -> Result<Verified, Error> {
        if received.digest.is_none() && self.keys.dialect == Dialect::Secarta {
            return Err(Error::new(
                ErrorKind::MissingDigest,
                "the Secarta dialect always has a digest",
            ));
        }
        if !self.is_mac_right(message, received, headers)? {
            return Err(self.explain_bad_mac(message, received, headers));
        }

        let codings = Codings::of(headers)?;
        let cipher = match message {
            _ if !codings.is_ciphered => None,
            Message::Request => Some(self.request_cipher()),
            Message::Response(_) => Some(self.response_cipher()),
        };
        Ok(Verified {
            digest: received.digest,
            cipher,
            codings: codings.others,
        })
    }

    /// Compares the received MAC with the one for these headers, in constant time.
    fn is_mac_right(
        &self,
        message: Message,
        received: &Authenticator<'_>,
        headers: &HeaderMap,
    ) -> Result<bool, Error> {
        let expected = self.mac(message, received.count_text, received.digest_text, headers)?;
        Ok(equal(&expected, &received.mac))
    }

    fn mac(
        &self,
        message: Message,
        count: &str,
        digest: Option<&str>,
        headers: &HeaderMap,
    ) -> Result<[u8; 32], Error> {
        let key = match message {
            Message::Request => &self.keys.request_mac_prepared,
            Message::Response(_) => &self.keys.response_mac_prepared,
        };
        let transcript = self.transcript(message, count, digest, headers)?;
        Ok(key.sign(transcript.as_bytes()))
    }

    /// The text under a message's MAC (sections 6.4 and 6.5). `count` and `digest` are the text of
    /// the message's own directives.
    pub(super) fn transcript(
        &self,
        message: Message,
        count: &str,
        digest: Option<&str>,
        headers: &HeaderMap,
    ) -> Result<Transcript, Error> {
        super::boundaries::check_url(self.url)?;

        let capacity = TRANSCRIPT_CAPACITY + self.url.len();
        let mut transcript = Transcript::new(self.keys.dialect, capacity);
        transcript
            .add(self.token)
            .add(count)
            .add(self.url)
            .add(digest)
            .add(self.method.as_str());
        if let Message::Response(status) = message {
            transcript.add(status.as_str());
        }
        transcript.add_headers(message, headers)?;
        Ok(transcript)
    }

    #[cold]
    fn explain_bad_mac(
        &self,
        message: Message,
        received: &Authenticator<'_>,
        headers: &HeaderMap,
    ) -> Error {
        let cause = likely_change(headers, |restored| {
            matches!(self.is_mac_right(message, received, restored), Ok(true))
        });
        let which = match message {
            Message::Request => "request",
            Message::Response(_) => "response",
        };
        Error::new(
            ErrorKind::BadMac,
            format_args!("the MAC of the {which} is wrong: {cause}"),
        )
    }
}

/// The directives of a continuation request. None is authentic until
/// [`Exchange::verify_request`] has passed.
pub(crate) struct ContinuationRequest<'a> {
    pub(crate) token: &'a str,
    pub(crate) url: &'a str,
    pub(crate) count: Count,
    authenticator: Authenticator<'a>,
}

impl<'a> ContinuationRequest<'a> {
    pub(crate) fn parse(header: &Header<'a>) -> Result<Self, Error> {
        let directives = header.directives()?;
        let authenticator = Authenticator::parse(&directives)?;
        let count = Count::new(authenticator.count).ok_or_else(|| {
            Error::new(
                ErrorKind::BadCount,
                "a request's count must be above 0 and below 2^128 - 1",
            )
        })?;
        Ok(Self {
            token: directives.required(Name::Token)?,
            url: directives.required(Name::Url)?,
            count,
            authenticator,
        })
    }
}

/// The directives that a request and a response both have.
///
/// The count and the digest are also kept as they were received, since the MAC covers their text.
struct Authenticator<'a> {
    count: u128,
    count_text: &'a str,
    digest: Option<Digest>,
    digest_text: Option<&'a str>,
    mac: [u8; 32],
}

impl<'a> Authenticator<'a> {
    fn parse(directives: &Directives<'a>) -> Result<Self, Error> {
        let count_text = directives.required(Name::Count)?;
        let count = match count_text.parse() {
            // `parse` accepts a sign, which a count may not have.
            Ok(count) if !count_text.starts_with('+') => count,
            _ => {
                let message = "the count directive is not a decimal number of 128 bits";
                return Err(Error::malformed(message));
            }
        };

        let digest_text = directives.optional(Name::Digest);
        let digest = match digest_text {
            Some(_) => Some(directives.bits256(Name::Digest)?),
            None => None,
        };

        Ok(Self {
            count,
            count_text,
            digest,
            digest_text,
            mac: directives.bits256(Name::Mac)?,
        })
    }
}

/// What a head whose MAC has passed says of its body.
///
/// Opening a body needs this value, so the check of the MAC cannot be skipped.
#[non_exhaustive]
pub(crate) struct Verified {
    /// The digest that the body must have, or `None` if the sender did not authenticate its body.
    pub(crate) digest: Option<Digest>,
    /// The cipher to decipher the body with, if it is ciphered.
    pub(crate) cipher: Option<Box<Cipher>>,
    /// The `Content-Encoding` that remains once the body is deciphered.
    pub(crate) codings: Option<HeaderValue>,
}

/// A message's `Content-Encoding`, with our cipher told apart from the application's codings.
struct Codings {
    is_ciphered: bool,
    others: Option<HeaderValue>,
}

impl Codings {
    /// Reads the header's canonical form, since that is all the MAC covers. Otherwise an attacker
    /// could hide the cipher by adding a space to its name, and the ciphertext would pass as the
    /// body.
    fn of(headers: &HeaderMap) -> Result<Self, Error> {
        let mut canonical = Vec::new();
        canonicalize(headers.get_all(CONTENT_ENCODING), &mut canonical);
        if canonical.is_empty() {
            return Ok(Self {
                is_ciphered: false,
                others: None,
            });
        }

        let is_cipher = |coding: &&[u8]| coding.eq_ignore_ascii_case(CIPHER_CODING.as_bytes());
        let mut codings: Vec<_> = canonical.split(|byte| *byte == b';').collect();
        let is_ciphered = codings.pop_if(|last| is_cipher(last)).is_some();
        if codings.iter().any(is_cipher) {
            return Err(Error::malformed(
                "the cipher is not the last content coding",
            ));
        }

        let others = HeaderValue::try_from(codings.join(&b", "[..]))
            .ok()
            .filter(|others| !others.is_empty());
        Ok(Self {
            is_ciphered,
            others,
        })
    }
}

/// Writes `bytes` to `buffer` in base64, and returns that text.
fn encode<'a>(bytes: &[u8; 32], buffer: &'a mut [u8; BASE64_LEN]) -> &'a str {
    BASE64.encode_as_str(bytes, buffer[..].as_out())
}
