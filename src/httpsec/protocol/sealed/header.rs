//! The `Httpsec` header, which holds one message.

use base64_simd::URL_SAFE_NO_PAD as BASE64;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::wire::kind;
use super::{ReceivedOffer, SealedRequest, SealedResponse};
use crate::httpsec::{Error, ErrorKind};

pub(crate) const HEADER: HeaderName = HeaderName::from_static("httpsec");
/// The header of a response whose body is an answer.
pub(crate) const ANSWER_MARK: HeaderValue = HeaderValue::from_static("Ag");
pub(crate) const MEDIA_TYPE: HeaderValue = HeaderValue::from_static("application/httpsec");

const MAX_LINE_LEN: usize = 4000;
const MAX_TEXT_LEN: usize = 32 << 10;

pub(crate) enum Message {
    Offer(ReceivedOffer),
    /// The answer itself is in the body.
    Answer,
    Request(SealedRequest),
    Response(SealedResponse),
}

impl Message {
    /// `None` if there is no such header.
    pub(crate) fn of(headers: &HeaderMap) -> Option<Result<Self, Error>> {
        let (first, lines) = (headers.get(HEADER)?.as_bytes(), || {
            headers.get_all(HEADER).into_iter()
        });
        let is_alone = headers.len() == headers.keys_len() || lines().nth(1).is_none();
        // Nearly every message is one line with nothing to drop.
        let usual = (is_alone && first.len() <= MAX_TEXT_LEN)
            .then(|| BASE64.decode_to_vec(first).ok())
            .flatten();
        let bytes = usual.map_or_else(|| decode(lines().map(HeaderValue::as_bytes)), Ok);
        Some(bytes.and_then(Self::parse))
    }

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

fn decode<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Result<Vec<u8>, Error> {
    let digits = lines
        .flatten()
        .copied()
        .filter(|byte| !matches!(byte, b',' | b' ' | b'\t'));
    let text: Vec<_> = digits.take(MAX_TEXT_LEN + 1).collect();
    if text.len() > MAX_TEXT_LEN {
        return Err(Error::malformed(format_args!(
            "the Httpsec header is over the limit of {MAX_TEXT_LEN} characters"
        )));
    }
    BASE64
        .decode_to_vec(text)
        .map_err(|_| Error::malformed("the Httpsec header is not base64url"))
}

/// A message as the text of the header, within its limit.
pub(crate) struct HeaderText(Bytes);

impl HeaderText {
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
