//! The `Httpsec` header, which holds one message in base64url.
//!
//! A sender splits a long message over several lines. A proxy may join those with commas, so a
//! receiver concatenates the lines and ignores commas and whitespace.

use base64_simd::URL_SAFE_NO_PAD as BASE64;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::wire::kind;
use super::{ReceivedOffer, SealedRequest, SealedResponse};
use crate::httpsec::{Error, ErrorKind};

pub(crate) const HEADER: HeaderName = HeaderName::from_static("httpsec");
/// The header's value in a response whose body is an answer: the byte 2 alone, in base64url.
pub(crate) const ANSWER_MARK: HeaderValue = HeaderValue::from_static("Ag");
/// The `Content-Type` of an outer body, which is an answer or records.
pub(crate) const MEDIA_TYPE: HeaderValue = HeaderValue::from_static("application/httpsec");

/// The most characters that a sender puts on one line, since proxies limit the length of a line.
const MAX_LINE_LEN: usize = 4000;
/// The most characters in all lines together. They hold a message of 24 KiB.
const MAX_TEXT_LEN: usize = 32 << 10;

/// What an `Httpsec` header holds. Nothing in it has been authenticated yet.
pub(crate) enum Message {
    Offer(ReceivedOffer),
    /// The header only marks the response. The answer itself is in the body.
    Answer,
    Request(SealedRequest),
    Response(SealedResponse),
}

impl Message {
    /// Reads the message in the outer headers. Returns `None` if there is no `Httpsec` header.
    pub(crate) fn of(headers: &HeaderMap) -> Option<Result<Self, Error>> {
        let mut lines = headers.get_all(HEADER).iter();
        let first_line = lines.next()?.as_bytes();
        let is_one_line = lines.next().is_none();

        // Nearly every message is one line of pure base64url, which is decoded without a copy.
        if is_one_line
            && first_line.len() <= MAX_TEXT_LEN
            && let Ok(bytes) = BASE64.decode_to_vec(first_line)
        {
            return Some(Self::parse(bytes));
        }
        Some(join_and_decode(headers).and_then(Self::parse))
    }

    /// Tells the kind of a message from its first byte.
    fn parse(bytes: Vec<u8>) -> Result<Self, Error> {
        match bytes[..] {
            [kind::OFFER, ..] => Ok(Self::Offer(ReceivedOffer(bytes))),
            [kind::ANSWER] => Ok(Self::Answer),
            [kind::REQUEST, ..] => SealedRequest::parse(bytes).map(Self::Request),
            [kind::RESPONSE, ..] => Ok(Self::Response(SealedResponse(bytes))),
            [] | [kind::ANSWER, ..] => Err(Error::malformed("the Httpsec header holds no message")),
            [other, ..] => Err(Error::new(
                ErrorKind::Unsupported,
                format_args!(
                    "the Httpsec header holds a message of kind {other}, perhaps of a later version"
                ),
            )),
        }
    }
}

/// Decodes the header from all its lines, without the separators that a proxy may have added.
fn join_and_decode(headers: &HeaderMap) -> Result<Vec<u8>, Error> {
    let text: Vec<u8> = headers
        .get_all(HEADER)
        .iter()
        .flat_map(HeaderValue::as_bytes)
        .copied()
        .filter(|byte| !matches!(byte, b',' | b' ' | b'\t'))
        .take(MAX_TEXT_LEN + 1)
        .collect();
    if text.len() > MAX_TEXT_LEN {
        return Err(Error::malformed(format_args!(
            "the Httpsec header is over the limit of {MAX_TEXT_LEN} characters"
        )));
    }
    BASE64
        .decode_to_vec(text)
        .map_err(|_| Error::malformed("the Httpsec header is not base64url"))
}

/// A message as the text of the header. It is known to be within the header's limit.
pub(crate) struct HeaderText(Bytes);

impl HeaderText {
    /// Encodes `message`, or fails if a receiver would refuse it for its length.
    pub(super) fn of(message: &[u8]) -> Result<Self, Error> {
        let len = BASE64.encoded_length(message.len());
        if len > MAX_TEXT_LEN {
            let message = format_args!(
                "the head takes {len} characters once sealed, and the limit is {MAX_TEXT_LEN}"
            );
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        Ok(Self(BASE64.encode_to_string(message).into()))
    }

    /// Appends the text to the outer headers, on as many lines as it needs.
    pub(crate) fn add_to(self, headers: &mut HeaderMap) {
        let line =
            |text| HeaderValue::from_maybe_shared::<Bytes>(text).expect("base64 is a valid value");
        let mut rest = self.0;
        while rest.len() > MAX_LINE_LEN {
            headers.append(HEADER, line(rest.split_to(MAX_LINE_LEN)));
        }
        headers.append(HEADER, line(rest));
    }
}
