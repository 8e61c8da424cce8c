//! Ciphers, digests and checks a body, and keeps the headers that describe it true.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRAILER, TRANSFER_ENCODING};
use http::{Extensions, HeaderMap};
use http_body::Body as _;

use super::intake::Piece;
use super::{EndlessBody, Spool, Spooler, UnauthenticatedBody};
use crate::httpsec::body::Body;
use crate::httpsec::body::limits::check_size;
use crate::httpsec::protocol::standard::{
    BLOCK, CIPHER_CODING, Cipher, Digest, Verified, is_blank, join_lines,
};
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::hash::{Sha256, sha256};
use crate::support::headers;

/// Whether waiting for the end of this body would be waiting for ever.
pub(crate) fn is_endless(headers: &HeaderMap, extensions: &Extensions, body: &Body) -> bool {
    let is_events = || {
        let media_type = headers
            .get(CONTENT_TYPE)
            .map(|value| headers::essence(value.as_bytes()));
        media_type.is_some_and(|media_type| media_type.eq_ignore_ascii_case(b"text/event-stream"))
    };
    body.size_hint().exact().is_none() && (extensions.get::<EndlessBody>().is_some() || is_events())
}

impl Spooler {
    /// Holds a body as it is, to be ciphered later and perhaps more than once.
    pub(crate) async fn hold(&self, body: Body) -> Result<Spool, Error> {
        self.spool(body, 0, |piece| piece.bytes).await
    }

    /// Makes a body ready to send.
    pub(crate) async fn protect(
        &self,
        body: Body,
        headers: &mut HeaderMap,
        mut cipher: Option<Box<Cipher>>,
    ) -> Result<(Spool, Digest), Error> {
        let framing = Framing::of(headers);
        if framing.has_codings && headers::lists(headers, &CONTENT_ENCODING, CIPHER_CODING) {
            return Err(Error::malformed(
                "the application set the cipher as a content coding; only the layer may",
            ));
        }
        let (mut hasher, mut plain_len) = (Hasher::default(), 0);
        let filter = |Piece {
                          bytes: mut piece,
                          is_last,
                      }| {
            plain_len += piece.len() as u64;
            if let Some(cipher) = &mut cipher {
                piece = cipher.encipher(&piece, is_last);
            }
            hasher.update(&piece, is_last);
            piece
        };
        let spool = self.spool(body, 0, filter).await?;
        // A body that fell short must not get a digest that says it is whole.
        if let Some(declared) = framing
            .length
            .flatten()
            .filter(|declared| *declared != plain_len)
        {
            let message = format_args!(
                "the body has {plain_len} bytes, but its Content-Length is {declared}"
            );
            return Err(Error::new(ErrorKind::Body, message));
        }
        if cipher.is_some() && plain_len > 0 {
            headers::add_to_list(headers, CONTENT_ENCODING, CIPHER_CODING);
        }
        framing.set(headers, spool.len());
        Ok((spool, hasher.digest))
    }

    /// Checks a received body, and gives out its plaintext.
    ///
    /// With `needs_cipher` a plain body is refused. With no digest the body is passed on and
    /// marked, so the caller must have checked that streams are allowed.
    pub(crate) async fn open(
        &self,
        body: Body,
        (headers, extensions): (&mut HeaderMap, &mut Extensions),
        Verified {
            digest,
            cipher,
            codings,
            ..
        }: Verified,
        needs_cipher: bool,
    ) -> Result<Body, Error> {
        let refuse_plain = || {
            Error::new(
                ErrorKind::CipherRequired,
                "the body is not ciphered, and ciphering is demanded",
            )
        };
        let framing = Framing::of(headers);
        if framing.has_blank_line || headers.len() > headers.keys_len() {
            join_lines(headers);
        }
        match codings {
            Some(codings) => headers.insert(CONTENT_ENCODING, codings),
            None if framing.has_codings => headers.remove(CONTENT_ENCODING),
            None => None,
        };
        let Some(digest) = digest else {
            if cipher.is_some() {
                // Deciphering what anyone can alter would make a padding oracle.
                return Err(Error::new(
                    ErrorKind::MissingDigest,
                    "a ciphered body must have a digest",
                ));
            } else if needs_cipher {
                return Err(refuse_plain());
            }
            extensions.insert(UnauthenticatedBody);
            headers.remove(TRAILER);
            return Ok(body.without_trailers().lingering(false));
        };

        let padding = if cipher.is_some() { BLOCK as u64 } else { 0 };
        let (mut hasher, mut tail) = (
            Hasher::default(),
            cipher.as_ref().map(|cipher| cipher.tail()),
        );
        let filter = |Piece {
                          bytes: piece,
                          is_last,
                      }| {
            hasher.update(&piece, is_last);
            if let Some(tail) = &mut tail {
                tail.update(&piece);
            }
            piece
        };
        let spool = self.spool(body, padding, filter).await?;
        if hasher.digest != digest {
            return Err(Error::new(
                ErrorKind::BadDigest,
                "the body does not match its digest: it was changed in transit",
            ));
        }
        let decipher = match cipher.zip(tail) {
            _ if spool.len() == 0 => return Ok(Body::empty()),
            Some((cipher, tail)) => Some(cipher.decipher(spool.len(), tail)?),
            None if needs_cipher => return Err(refuse_plain()),
            None => None,
        };
        let len = decipher
            .as_ref()
            .map_or(spool.len(), |decipher| decipher.remaining());
        check_size(len, self.limits.max_size)?;
        framing.set(headers, len);
        Ok(spool.into_plaintext(decipher))
    }
}

impl Body {
    /// Makes a body ready to send without a digest.
    pub(crate) fn unauthenticated(self, headers: &mut HeaderMap) -> Self {
        headers.remove(TRAILER);
        self.without_trailers()
    }
}

/// What the headers say of the body's form, read in one pass.
#[derive(Default)]
struct Framing {
    /// The inner `None` is a length that is no number.
    length: Option<Option<u64>>,
    is_chunked: bool,
    has_trailer: bool,
    has_codings: bool,
    has_blank_line: bool,
}

impl Framing {
    fn of(headers: &HeaderMap) -> Self {
        let mut framing = Self::default();
        for (name, value) in headers {
            framing.has_blank_line |= is_blank(value);
            match *name {
                CONTENT_LENGTH => {
                    _ = framing
                        .length
                        .get_or_insert_with(|| value.to_str().ok()?.parse().ok())
                }
                TRANSFER_ENCODING => framing.is_chunked = true,
                TRAILER => framing.has_trailer = true,
                CONTENT_ENCODING => framing.has_codings = true,
                _ => {}
            }
        }
        framing
    }

    /// The length is known now, and there are no trailers.
    fn set(self, headers: &mut HeaderMap, len: u64) {
        if self.is_chunked || self.has_trailer {
            headers.remove(TRANSFER_ENCODING);
            headers.remove(TRAILER);
        }
        if self.is_chunked || self.length.is_some_and(|declared| declared != Some(len)) {
            headers.insert(CONTENT_LENGTH, len.into());
        }
    }
}

/// Hashes a body of one piece in one call, which is cheaper.
#[derive(Default)]
struct Hasher {
    running: Option<Box<Sha256>>,
    digest: Digest,
}

impl Hasher {
    fn update(&mut self, piece: &[u8], is_last: bool) {
        if is_last && self.running.is_none() {
            self.digest = sha256(piece);
            return;
        }
        self.running
            .get_or_insert_with(|| Box::new(Sha256::new()))
            .update(piece);
        if let Some(running) = self.running.take_if(|_| is_last) {
            self.digest = running.finish();
        }
    }
}
