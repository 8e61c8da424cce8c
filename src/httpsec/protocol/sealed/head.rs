//! Sealing and opening the heads of requests and responses.

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};

use super::fields::{self, Fields};
use super::header::HeaderText;
use super::wire::{Reader, kind, put_vec};
use super::{LaneCount, RecordReader, RecordWriter, Secrets};
use crate::httpsec::protocol::Token;
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::aead::AeadKey;

const SALT_LEN: usize = 12;
const REQUEST_PREFIX_LEN: usize = 1 + 16 + 2 + 8 + SALT_LEN;
const RESPONSE_PREFIX_LEN: usize = 1 + SALT_LEN;
/// Room for a usual head.
const CAPACITY: usize = 512;

/// Fresh for each message, so that no key is used twice even if a count is.
pub(crate) type Salt = [u8; SALT_LEN];

/// A request to be sealed.
pub(crate) struct RequestHead<'a> {
    pub(crate) has_body: bool,
    pub(crate) proof: &'a [u8],
    pub(crate) method: &'a Method,
    pub(crate) url: &'a str,
    pub(crate) headers: &'a HeaderMap,
    /// A `content-length` to add.
    pub(crate) length: Option<u64>,
}

/// A response to be sealed.
pub(crate) struct ResponseHead<'a> {
    pub(crate) has_body: bool,
    pub(crate) status: StatusCode,
    pub(crate) headers: &'a HeaderMap,
    /// A `content-length` to add.
    pub(crate) length: Option<u64>,
}

/// One request and its response, named by the request's prefix.
#[derive(Clone, Copy)]
pub(crate) struct Exchange(pub(super) [u8; REQUEST_PREFIX_LEN]);

impl Exchange {
    pub(crate) fn new(token: Token, count: LaneCount, salt: Salt) -> Self {
        let mut prefix = [kind::REQUEST; REQUEST_PREFIX_LEN];
        prefix[1..17].copy_from_slice(token.as_bytes());
        prefix[17..19].copy_from_slice(&count.lane().to_be_bytes());
        prefix[19..27].copy_from_slice(&count.count().to_be_bytes());
        prefix[27..].copy_from_slice(&salt);
        Self(prefix)
    }

    pub(crate) fn seal_request(
        &self,
        secrets: &Secrets,
        head: &RequestHead<'_>,
    ) -> Result<(HeaderText, RecordWriter), Error> {
        let mut message = Vec::with_capacity(CAPACITY);
        message.extend_from_slice(&self.0);
        message.push(head.has_body.into());
        for part in [
            head.proof,
            head.method.as_str().as_bytes(),
            head.url.as_bytes(),
        ] {
            put_vec(&mut message, part);
        }
        fields::write(head.headers, head.length, &mut message)?;
        seal(
            secrets.request.message_key(&self.0),
            message,
            REQUEST_PREFIX_LEN,
        )
    }

    pub(crate) fn seal_response(
        &self,
        secrets: &Secrets,
        head: &ResponseHead<'_>,
        salt: Salt,
    ) -> Result<(HeaderText, RecordWriter), Error> {
        let mut message = Vec::with_capacity(CAPACITY);
        message.push(kind::RESPONSE);
        message.extend_from_slice(&salt);
        let key = self.response_key(secrets, message[..].try_into().expect("a kind and a salt"));
        message.push(head.has_body.into());
        message.extend_from_slice(&head.status.as_u16().to_be_bytes());
        fields::write(head.headers, head.length, &mut message)?;
        seal(key, message, RESPONSE_PREFIX_LEN)
    }

    /// `method` is the request's.
    pub(crate) fn open_response(
        &self,
        secrets: &Secrets,
        method: &Method,
        SealedResponse(message): SealedResponse,
    ) -> Result<OpenedResponse, Error> {
        let key = self.response_key(secrets, Reader::new(&message, "response").array()?);
        let head = open(&key, message, RESPONSE_PREFIX_LEN, "response")?;
        let mut reader = Reader::new(&head, "response");
        let has_body = read_has_body(&mut reader)?;
        let status = StatusCode::from_u16(reader.u16()?)
            .ok()
            .filter(|status| !status.is_informational());
        let status = status.ok_or_else(|| reader.invalid("has a status outside 200 to 999"))?;
        let Fields { headers, length } = Fields::read(reader, &head)?;
        let records = if is_bodiless(method, status) {
            None
        } else {
            records(key, has_body, length)?
        };
        Ok(OpenedResponse {
            status,
            headers,
            records,
        })
    }

    fn response_key(&self, secrets: &Secrets, prefix: &[u8; RESPONSE_PREFIX_LEN]) -> AeadKey {
        let mut prefixes = [0; REQUEST_PREFIX_LEN + RESPONSE_PREFIX_LEN];
        prefixes[..REQUEST_PREFIX_LEN].copy_from_slice(&self.0);
        prefixes[REQUEST_PREFIX_LEN..].copy_from_slice(prefix);
        secrets.response.message_key(&prefixes)
    }
}

/// Whether a response has no body, whatever its fields say.
pub(crate) fn is_bodiless(method: &Method, status: StatusCode) -> bool {
    method == Method::HEAD || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// A request as it came. Its prefix is authenticated only once it opens.
pub(crate) struct SealedRequest {
    pub(crate) token: Token,
    pub(crate) count: LaneCount,
    pub(crate) exchange: Exchange,
    message: Vec<u8>,
}

impl SealedRequest {
    pub(super) fn parse(message: Vec<u8>) -> Result<Self, Error> {
        let exchange = Exchange(*Reader::new(&message, "request").array()?);
        let mut reader = Reader::new(&exchange.0[1..], "request");
        let (token, lane, count) = (
            Token::new(*reader.array()?),
            reader.u16()?,
            u64::from_be_bytes(*reader.array()?),
        );
        let count = LaneCount::new(lane, count).ok_or_else(|| {
            Error::new(
                ErrorKind::BadCount,
                format_args!("the lane {lane} or the count {count} is out of range"),
            )
        })?;
        Ok(Self {
            token,
            count,
            exchange,
            message,
        })
    }

    pub(crate) fn open(self, secrets: &Secrets) -> Result<OpenedRequest, Error> {
        let key = secrets.request.message_key(&self.exchange.0);
        let head = open(&key, self.message, REQUEST_PREFIX_LEN, "request")?;
        let mut reader = Reader::new(&head, "request");
        let (has_body, proof) = (read_has_body(&mut reader)?, head.slice_ref(reader.vec()?));
        let method = Method::from_bytes(reader.vec()?)
            .map_err(|_| reader.invalid("has an invalid method"))?;
        let url = head.slice_ref(reader.vec()?);
        let Fields { headers, length } = Fields::read(reader, &head)?;
        Ok(OpenedRequest {
            proof,
            method,
            url,
            headers,
            records: records(key, has_body, length)?,
        })
    }
}

/// A response as it came.
pub(crate) struct SealedResponse(pub(super) Vec<u8>);

pub(crate) struct OpenedRequest {
    pub(crate) proof: Bytes,
    pub(crate) method: Method,
    pub(crate) url: Bytes,
    pub(crate) headers: HeaderMap,
    /// `None` if there is no body.
    pub(crate) records: Option<RecordReader>,
}

pub(crate) struct OpenedResponse {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// `None` if there is no body.
    pub(crate) records: Option<RecordReader>,
}

fn seal(
    key: AeadKey,
    mut message: Vec<u8>,
    prefix_len: usize,
) -> Result<(HeaderText, RecordWriter), Error> {
    key.seal(0, &[], &mut message, prefix_len);
    Ok((HeaderText::of(&message)?, RecordWriter::new(key)))
}

fn open(
    key: &AeadKey,
    mut message: Vec<u8>,
    prefix_len: usize,
    what: &str,
) -> Result<Bytes, Error> {
    key.open(0, &[], &mut message, prefix_len).map_err(|_| {
        let message = format_args!(
            "the {what} does not open: it was changed on the way, or belongs to another exchange"
        );
        Error::new(ErrorKind::BadMac, message)
    })?;
    let mut head = Bytes::from(message);
    bytes::Buf::advance(&mut head, prefix_len);
    Ok(head)
}

fn read_has_body(reader: &mut Reader<'_>) -> Result<bool, Error> {
    bool::try_from(reader.u8()?)
        .map_err(|_| reader.invalid("has a has_body that is neither 0 nor 1"))
}

fn records(
    key: AeadKey,
    has_body: bool,
    length: Option<u64>,
) -> Result<Option<RecordReader>, Error> {
    match length {
        Some(length @ 1..) if !has_body => Err(Error::malformed(format_args!(
            "the message has no body, but its content-length is {length}"
        ))),
        _ => Ok(has_body.then(|| RecordReader::new(key, length))),
    }
}
