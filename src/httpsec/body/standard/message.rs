//! Ciphers, digests and checks a body, and keeps the headers that describe it true.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRAILER, TRANSFER_ENCODING};
use http::{Extensions, HeaderMap};
use http_body::Body as _;

use super::digest::Digester;
use super::intake::Piece;
use super::{EndlessBody, Spool, Spooler, UnauthenticatedBody};
use crate::httpsec::body::limits::check_size;
use crate::httpsec::protocol::standard::{
    BLOCK, CIPHER_CODING, Cipher, Digest, Verified, join_lines,
};
use crate::httpsec::{Body, Error, ErrorKind};
use crate::support::headers;

/// The `padding` of a body that is not ciphertext.
const NO_PADDING: u64 = 0;

/// Whether waiting for the end of this body would be waiting for ever.
pub(crate) fn is_endless(headers: &HeaderMap, extensions: &Extensions, body: &Body) -> bool {
    if body.size_hint().exact().is_some() {
        return false;
    }
    let is_event_stream = headers.get(CONTENT_TYPE).is_some_and(|value| {
        headers::essence(value.as_bytes()).eq_ignore_ascii_case(b"text/event-stream")
    });
    is_event_stream || extensions.get::<EndlessBody>().is_some()
}

impl Spooler {
    /// Holds a body as it is, to be ciphered later and perhaps more than once.
    pub(crate) async fn hold(&self, body: Body) -> Result<Spool, Error> {
        self.spool(body, NO_PADDING, |piece| piece.bytes).await
    }

    /// Makes a body ready to send: ciphers it if there is a `cipher`, and digests the bytes that
    /// will travel. `headers` are changed to describe those bytes.
    pub(crate) async fn protect(
        &self,
        body: Body,
        headers: &mut HeaderMap,
        mut cipher: Option<Box<Cipher>>,
    ) -> Result<(Spool, Digest), Error> {
        let found = BodyHeaders::of(headers);
        if found.has_content_encoding && headers::lists(headers, &CONTENT_ENCODING, CIPHER_CODING) {
            return Err(Error::malformed(
                "the application set the cipher as a content coding; only the layer may",
            ));
        }

        let mut digester = Digester::default();
        let mut plain_len = 0;
        let cipher_and_digest = |mut piece: Piece| {
            plain_len += piece.bytes.len() as u64;
            if let Some(cipher) = &mut cipher {
                piece.bytes = cipher.encipher(&piece.bytes, piece.is_last);
            }
            digester.update(&piece);
            piece.bytes
        };
        let spool = self.spool(body, NO_PADDING, cipher_and_digest).await?;

        // A body that fell short must not get a digest that says it is whole.
        if let Some(declared) = found.length
            && declared != plain_len
        {
            let message = format_args!(
                "the body has {plain_len} bytes, but its Content-Length is {declared}"
            );
            return Err(Error::new(ErrorKind::Body, message));
        }
        if cipher.is_some() && plain_len > 0 {
            headers::add_to_list(headers, CONTENT_ENCODING, CIPHER_CODING);
        }
        found.describe_whole_body(headers, spool.len());
        Ok((spool, digester.digest()))
    }

    /// Checks the body of a message whose head is `verified`, and gives out its plaintext.
    ///
    /// With `needs_cipher` a plain body is refused. With no digest the body is passed on and
    /// marked, so the caller must have checked that streams are allowed.
    pub(crate) async fn open(
        &self,
        body: Body,
        headers: &mut HeaderMap,
        extensions: &mut Extensions,
        verified: Verified,
        needs_cipher: bool,
    ) -> Result<Body, Error> {
        let Verified {
            digest,
            cipher,
            codings,
        } = verified;
        let found = BodyHeaders::of(headers);
        join_lines(headers);
        if let Some(codings) = codings {
            headers.insert(CONTENT_ENCODING, codings);
        } else if found.has_content_encoding {
            headers.remove(CONTENT_ENCODING);
        }

        let Some(expected_digest) = digest else {
            if cipher.is_some() {
                // Deciphering what anyone can alter would make a padding oracle.
                let message = "a ciphered body must have a digest";
                return Err(Error::new(ErrorKind::MissingDigest, message));
            }
            if needs_cipher {
                return Err(not_ciphered());
            }
            extensions.insert(UnauthenticatedBody);
            return Ok(body.unauthenticated(headers).not_lingering());
        };

        // The last blocks of a ciphertext tell how much of it is padding.
        let mut tail = cipher.as_ref().map(|cipher| cipher.tail());
        let mut digester = Digester::default();
        let digest_and_note_tail = |piece: Piece| {
            digester.update(&piece);
            if let Some(tail) = &mut tail {
                tail.update(&piece.bytes);
            }
            piece.bytes
        };
        let padding = match cipher {
            Some(_) => BLOCK as u64,
            None => NO_PADDING,
        };
        let spool = self.spool(body, padding, digest_and_note_tail).await?;
        if digester.digest() != expected_digest {
            let message = "the body does not match its digest: it was changed in transit";
            return Err(Error::new(ErrorKind::BadDigest, message));
        }

        // An empty body is never ciphered, so it passes even when ciphering is demanded.
        if spool.len() == 0 {
            return Ok(Body::empty());
        }
        let decipher = match cipher.zip(tail) {
            Some((cipher, tail)) => Some(cipher.decipher(spool.len(), tail)?),
            None if needs_cipher => return Err(not_ciphered()),
            None => None,
        };
        let plain_len = match &decipher {
            Some(decipher) => decipher.remaining(),
            None => spool.len(),
        };
        check_size(plain_len, self.limits.max_size)?;
        found.describe_whole_body(headers, plain_len);
        Ok(spool.into_plaintext(decipher))
    }
}

impl Body {
    /// Makes a body ready to pass without a digest. It loses its trailers, which nothing protects.
    pub(crate) fn unauthenticated(self, headers: &mut HeaderMap) -> Self {
        headers.remove(TRAILER);
        self.without_trailers()
    }
}

/// What a message's headers say about the form of its body, found in one pass over them.
#[derive(Default)]
struct BodyHeaders {
    has_length: bool,
    /// The first `Content-Length`, if it is a number.
    length: Option<u64>,
    has_transfer_encoding: bool,
    has_trailer: bool,
    has_content_encoding: bool,
}

impl BodyHeaders {
    fn of(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for (name, value) in headers {
            match *name {
                CONTENT_LENGTH if !found.has_length => {
                    found.has_length = true;
                    found.length = value.to_str().ok().and_then(|text| text.parse().ok());
                }
                TRANSFER_ENCODING => found.has_transfer_encoding = true,
                TRAILER => found.has_trailer = true,
                CONTENT_ENCODING => found.has_content_encoding = true,
                _ => {}
            }
        }
        found
    }

    /// Makes `headers` true of a held body, which has `len` bytes and no trailers.
    ///
    /// A message that said nothing of its length gets no `Content-Length`.
    fn describe_whole_body(self, headers: &mut HeaderMap, len: u64) {
        if self.has_transfer_encoding {
            headers.remove(TRANSFER_ENCODING);
        }
        if self.has_trailer {
            headers.remove(TRAILER);
        }
        let has_wrong_length = self.has_length && self.length != Some(len);
        if self.has_transfer_encoding || has_wrong_length {
            headers.insert(CONTENT_LENGTH, len.into());
        }
    }
}

fn not_ciphered() -> Error {
    let message = "the body is not ciphered, and ciphering is demanded";
    Error::new(ErrorKind::CipherRequired, message)
}
