//! Protecting and verifying the heads of requests and responses (sections 3.2, 7.3 and 7.4).

use std::fmt;

use base64_simd::{AsOut, STANDARD as BASE64};
use http::header::{AUTHORIZATION, CONTENT_ENCODING, EXPIRES, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::caching::keep_private;
use super::diagnosis::likely_change;
use super::directives::{Directives, Name};
use super::transcript::{Message, Transcript, canonicalize, check_expires, drop_unfit_validators};
use super::writer::Writer;
use super::{CIPHER_CODING, Cipher, Dialect, Header, Keys, Kind};
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::symmetric::equal;

/// The SHA-256 of a body as it is sent.
pub(crate) type Digest = [u8; 32];

/// The place of a request among those of its token (section 4.10).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Count(u128);

impl Count {
    /// A request's count, which is above 0 and below 2<sup>128</sup> − 1.
    pub fn new(count: u128) -> Option<Self> {
        (1..u128::MAX).contains(&count).then_some(Self(count))
    }

    /// The request's own number.
    pub fn get(self) -> u128 {
        self.0
    }

    /// The number of its response, which every later request must exceed.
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
#[derive(Clone, Copy)]
pub(crate) struct Exchange<'a> {
    pub(crate) keys: &'a Keys,
    pub(crate) token: &'a str,
    pub(crate) url: &'a str,
    pub(crate) method: &'a Method,
    pub(crate) count: Count,
}

impl Exchange<'_> {
    pub(crate) fn request_cipher(&self) -> Box<Cipher> {
        Cipher::new(
            &self.keys.request_cipher,
            &self.keys.request_cipher,
            self.count.get(),
        )
    }

    pub(crate) fn response_cipher(&self) -> Box<Cipher> {
        let Keys {
            dialect,
            request_cipher,
            response_cipher,
            ..
        } = self.keys;
        let iv_key = if *dialect == Dialect::Secarta {
            response_cipher
        } else {
            request_cipher
        };
        Cipher::new(response_cipher, iv_key, self.count.of_response())
    }

    pub(crate) fn seal_request(
        &self,
        headers: &mut HeaderMap,
        digest: Option<&Digest>,
    ) -> Result<(), Error> {
        let line = self.seal(Message::Request, self.count.get(), headers, digest)?;
        headers
            .try_insert(AUTHORIZATION, line)
            .map(drop)
            .map_err(Error::malformed)
    }

    pub(crate) fn seal_response(
        &self,
        status: StatusCode,
        headers: &mut HeaderMap,
        digest: Option<&Digest>,
        now: HeaderValue,
    ) -> Result<(), Error> {
        headers.try_reserve(3).map_err(Error::malformed)?;
        headers.insert(EXPIRES, now);
        keep_private(headers);
        let seal = |headers: &HeaderMap| {
            self.seal(
                Message::Response(status),
                self.count.of_response(),
                headers,
                digest,
            )
        };
        let line = seal(headers).or_else(|_| {
            drop_unfit_validators(headers, self.keys.dialect);
            seal(headers)
        })?;
        headers.append(WWW_AUTHENTICATE, line);
        Ok(())
    }

    pub(crate) fn verify_request(
        &self,
        request: &ContinuationRequest<'_>,
        headers: &HeaderMap,
    ) -> Result<Verified, Error> {
        self.verify(Message::Request, &request.seal, headers)
    }

    pub(crate) fn verify_response(
        &self,
        header: &Header<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Result<Verified, Error> {
        let seal = Authenticator::parse(&header.directives()?)?;
        let expected = self.count.of_response();
        if seal.count != expected {
            let message =
                format_args!("the response has count {}, expected {expected}", seal.count);
            return Err(Error::new(ErrorKind::BadCount, message));
        }
        check_expires(headers)?;
        self.verify(Message::Response(status), &seal, headers)
    }

    fn seal(
        &self,
        message: Message,
        count: u128,
        headers: &HeaderMap,
        digest: Option<&Digest>,
    ) -> Result<HeaderValue, Error> {
        if digest.is_none() && self.keys.dialect == Dialect::Secarta {
            return Err(Error::new(
                ErrorKind::Streaming,
                "the Secarta dialect has no bodies without a digest",
            ));
        }
        let (mut count_text, mut digest_text, mut mac_text) =
            (itoa::Buffer::new(), [0; 44], [0; 44]);
        let count = count_text.format(count);
        let digest = digest.map(|digest| encode(digest, &mut digest_text));
        let mac = self.mac(message, count, digest, headers)?;
        let mut line = Writer::new(
            self.keys.dialect,
            Kind::Continue,
            192 + self.token.len() + self.url.len(),
        );
        if let Message::Request = message {
            line.add(Name::Token, self.token).add(Name::Url, self.url);
        }
        line.add(Name::Count, count)
            .add(Name::Digest, digest)
            .add(Name::Mac, encode(&mac, &mut mac_text))
            .finish()
    }

    fn verify(
        &self,
        message: Message,
        seal: &Authenticator<'_>,
        headers: &HeaderMap,
    ) -> Result<Verified, Error> {
        if seal.digest.is_none() && self.keys.dialect == Dialect::Secarta {
            return Err(Error::new(
                ErrorKind::MissingDigest,
                "the Secarta dialect always has a digest",
            ));
        }
        if !equal(
            &self.mac(message, seal.count_text, seal.digest_text, headers)?,
            &seal.mac,
        ) {
            return Err(self.explain_bad_mac(message, seal, headers));
        }
        let codings = Codings::of(headers)?;
        let cipher = codings.is_ciphered.then(|| match message {
            Message::Request => self.request_cipher(),
            Message::Response(_) => self.response_cipher(),
        });
        Ok(Verified {
            digest: seal.digest,
            cipher,
            codings: codings.others,
        })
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
        Ok(key.sign(self.transcript(message, count, digest, headers)?.as_bytes()))
    }

    pub(super) fn transcript(
        &self,
        message: Message,
        count: &str,
        digest: Option<&str>,
        headers: &HeaderMap,
    ) -> Result<Transcript, Error> {
        super::boundaries::check_url(self.url)?;
        let mut transcript = Transcript::new(self.keys.dialect, 256 + self.url.len());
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
        seal: &Authenticator<'_>,
        received: &HeaderMap,
    ) -> Error {
        let cause = likely_change(received, |headers| {
            self.mac(message, seal.count_text, seal.digest_text, headers)
                .is_ok_and(|mac| equal(&mac, &seal.mac))
        });
        let which = if let Message::Request = message {
            "request"
        } else {
            "response"
        };
        Error::new(
            ErrorKind::BadMac,
            format_args!("the MAC of the {which} is wrong: {cause}"),
        )
    }
}

/// A continuation request, not yet verified.
pub(crate) struct ContinuationRequest<'a> {
    pub(crate) token: &'a str,
    pub(crate) url: &'a str,
    pub(crate) count: Count,
    seal: Authenticator<'a>,
}

impl<'a> ContinuationRequest<'a> {
    pub(crate) fn parse(header: &Header<'a>) -> Result<Self, Error> {
        let directives = header.directives()?;
        let seal = Authenticator::parse(&directives)?;
        let count = Count::new(seal.count).ok_or_else(|| {
            Error::new(
                ErrorKind::BadCount,
                "a request's count must be above 0 and below 2^128 - 1",
            )
        })?;
        Ok(Self {
            token: directives.required(Name::Token)?,
            url: directives.required(Name::Url)?,
            count,
            seal,
        })
    }
}

/// The directives that both messages have.
struct Authenticator<'a> {
    count: u128,
    count_text: &'a str,
    digest: Option<Digest>,
    digest_text: Option<&'a str>,
    mac: [u8; 32],
}

impl<'a> Authenticator<'a> {
    fn parse(directives: &Directives<'a>) -> Result<Self, Error> {
        let (count_text, digest_text) = (
            directives.required(Name::Count)?,
            directives.optional(Name::Digest),
        );
        let count = count_text
            .parse()
            .ok()
            .filter(|_| !count_text.starts_with('+'));
        Ok(Self {
            count: count.ok_or_else(|| {
                Error::malformed("the count directive is not a decimal number of 128 bits")
            })?,
            count_text,
            digest: digest_text
                .map(|_| directives.bits256(Name::Digest))
                .transpose()?,
            digest_text,
            mac: directives.bits256(Name::Mac)?,
        })
    }
}

/// What a head with a good MAC says of its body. A body cannot be opened without one.
#[non_exhaustive]
pub(crate) struct Verified {
    pub(crate) digest: Option<Digest>,
    pub(crate) cipher: Option<Box<Cipher>>,
    /// The `Content-Encoding` that remains once the body is deciphered.
    pub(crate) codings: Option<HeaderValue>,
}

struct Codings {
    is_ciphered: bool,
    others: Option<HeaderValue>,
}

impl Codings {
    /// Reads the canonical form, since that is all the MAC covers: `x-httpsec/1.0- cipher` has the
    /// same MAC.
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

fn encode<'a>(bytes: &[u8; 32], text: &'a mut [u8; 44]) -> &'a str {
    BASE64.encode_as_str(bytes, text[..].as_out())
}
