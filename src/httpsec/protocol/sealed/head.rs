//! Sealing and opening the heads of requests and responses.
//!
//! A message is a prefix in the clear, and then its head under AES-256-GCM:
//!
//! ```text
//! request prefix  = 0x03 ‖ token ‖ u16 lane ‖ u64 count ‖ salt
//! request head    = u8 has_body ‖ vec proof ‖ vec method ‖ vec url ‖ fields
//! response prefix = 0x04 ‖ salt
//! response head   = u8 has_body ‖ u16 status ‖ fields
//! ```
//!
//! The key is derived from the prefix, so a message whose prefix was changed does not open. After
//! the head, the key moves into the writer or the reader of the body's records.

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderMap, Method, StatusCode};

use super::fields::{self, Fields};
use super::header::HeaderText;
use super::wire::{Reader, kind, put_vec};
use super::{LaneCount, RecordReader, RecordWriter, Secrets};
use crate::httpsec::protocol::Token;
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::aead::AeadKey;

const SALT_LEN: usize = 12;
/// The kind, the token, the lane, the count and the salt.
const REQUEST_PREFIX_LEN: usize = 1 + 16 + 2 + 8 + SALT_LEN;
/// The kind and the salt.
const RESPONSE_PREFIX_LEN: usize = 1 + SALT_LEN;
/// The nonce of a head. The records that follow under the same key are numbered from 1.
pub(super) const HEAD_NUMBER: u32 = 0;
/// A buffer of this size holds a usual head without growing.
const USUAL_MESSAGE_LEN: usize = 512;

/// Random bytes that are new for each message. They keep its key unique even if a count is used
/// twice, as after a failover or in a machine that was restored from a snapshot.
pub(crate) type Salt = [u8; SALT_LEN];

/// One request and its response.
///
/// The keys of both are derived from the request's prefix, so each end keeps this from the request
/// until it has sealed or opened the response.
#[derive(Clone, Copy)]
pub(crate) struct Exchange {
    pub(super) request_prefix: [u8; REQUEST_PREFIX_LEN],
}

impl Exchange {
    /// Starts an exchange at the requester. The responder gets its own from [`SealedRequest`].
    pub(crate) fn new(token: Token, count: LaneCount, salt: Salt) -> Self {
        let mut request_prefix = [0; REQUEST_PREFIX_LEN];
        let mut unwritten = &mut request_prefix[..];
        unwritten.put_u8(kind::REQUEST);
        unwritten.put_slice(token.as_bytes());
        unwritten.put_u16(count.lane());
        unwritten.put_u64(count.count());
        unwritten.put_slice(&salt);
        Self { request_prefix }
    }

    /// Seals a request's head. Returns the outer `Httpsec` header, and a writer for the body.
    pub(crate) fn seal_request(
        &self,
        secrets: &Secrets,
        head: &RequestHead<'_>,
    ) -> Result<(HeaderText, RecordWriter), Error> {
        let mut message = Vec::with_capacity(USUAL_MESSAGE_LEN);
        message.extend_from_slice(&self.request_prefix);

        message.push(head.has_body.into());
        put_vec(&mut message, head.proof);
        put_vec(&mut message, head.method.as_str().as_bytes());
        put_vec(&mut message, head.url.as_bytes());
        fields::write(head.headers, head.added_length, &mut message)?;

        seal_head(self.request_key(secrets), message, REQUEST_PREFIX_LEN)
    }

    /// Seals a response's head. Returns the outer `Httpsec` header, and a writer for the body.
    pub(crate) fn seal_response(
        &self,
        secrets: &Secrets,
        head: &ResponseHead<'_>,
        salt: Salt,
    ) -> Result<(HeaderText, RecordWriter), Error> {
        let mut prefix = [0; RESPONSE_PREFIX_LEN];
        prefix[0] = kind::RESPONSE;
        prefix[1..].copy_from_slice(&salt);
        let key = self.response_key(secrets, &prefix);

        let mut message = Vec::with_capacity(USUAL_MESSAGE_LEN);
        message.extend_from_slice(&prefix);
        message.push(head.has_body.into());
        message.extend_from_slice(&head.status.as_u16().to_be_bytes());
        fields::write(head.headers, head.added_length, &mut message)?;

        seal_head(key, message, RESPONSE_PREFIX_LEN)
    }

    /// Authenticates, decrypts and parses the head of this exchange's response.
    ///
    /// `method` is that of the request, since a response to HEAD has no body.
    pub(crate) fn open_response(
        &self,
        secrets: &Secrets,
        method: &Method,
        SealedResponse(message): SealedResponse,
    ) -> Result<OpenedResponse, Error> {
        let prefix = Reader::new(&message, "response").array()?;
        let key = self.response_key(secrets, prefix);
        let head = open_head(&key, message, RESPONSE_PREFIX_LEN, "response")?;

        let mut reader = Reader::new(&head, "response");
        let has_body = read_has_body(&mut reader)?;
        let status = read_status(&mut reader)?;
        let Fields { headers, length } = Fields::read(reader, &head)?;

        let records = if is_bodiless(method, status) {
            None
        } else {
            body_reader(key, has_body, length)?
        };
        Ok(OpenedResponse {
            status,
            headers,
            records,
        })
    }

    fn request_key(&self, secrets: &Secrets) -> AeadKey {
        secrets.request.message_key(&self.request_prefix)
    }

    /// The key depends on both prefixes, so a response cannot pass for that of another request.
    fn response_key(&self, secrets: &Secrets, prefix: &[u8; RESPONSE_PREFIX_LEN]) -> AeadKey {
        let mut prefixes = [0; REQUEST_PREFIX_LEN + RESPONSE_PREFIX_LEN];
        prefixes[..REQUEST_PREFIX_LEN].copy_from_slice(&self.request_prefix);
        prefixes[REQUEST_PREFIX_LEN..].copy_from_slice(prefix);
        secrets.response.message_key(&prefixes)
    }
}

/// The head of an inner request that is to be sealed.
pub(crate) struct RequestHead<'a> {
    /// Whether the outer body will hold records.
    pub(crate) has_body: bool,
    /// The requester's signature of the handshake, or nothing once it has opened a response.
    pub(crate) proof: &'a [u8],
    pub(crate) method: &'a Method,
    /// The absolute URL, with its query.
    pub(crate) url: &'a str,
    pub(crate) headers: &'a HeaderMap,
    /// A `content-length` to add, when `headers` has none.
    pub(crate) added_length: Option<u64>,
}

/// The head of an inner response that is to be sealed.
pub(crate) struct ResponseHead<'a> {
    /// Whether the outer body will hold records.
    pub(crate) has_body: bool,
    pub(crate) status: StatusCode,
    pub(crate) headers: &'a HeaderMap,
    /// A `content-length` to add, when `headers` has none.
    pub(crate) added_length: Option<u64>,
}

/// A request as the responder received it.
///
/// The prefix has been parsed, so that the token's secrets can be looked up. The token and the
/// count are authentic only once [`open`](Self::open) has succeeded.
pub(crate) struct SealedRequest {
    pub(crate) token: Token,
    pub(crate) count: LaneCount,
    pub(crate) exchange: Exchange,
    /// The prefix and the sealed head.
    message: Vec<u8>,
}

impl SealedRequest {
    /// Parses the prefix of a message whose first byte says that it is a request.
    pub(super) fn parse(message: Vec<u8>) -> Result<Self, Error> {
        let request_prefix = *Reader::new(&message, "request").array()?;
        let exchange = Exchange { request_prefix };

        let mut reader = Reader::new(&request_prefix, "request");
        let _kind = reader.u8()?;
        let token = Token::new(*reader.array()?);
        let lane = reader.u16()?;
        let count = reader.u64()?;
        let Some(count) = LaneCount::new(lane, count) else {
            let message = format_args!("the lane {lane} or the count {count} is out of range");
            return Err(Error::new(ErrorKind::BadCount, message));
        };

        Ok(Self {
            token,
            count,
            exchange,
            message,
        })
    }

    /// Authenticates, decrypts and parses the head. A replay opens too, so the caller must still
    /// advance the count.
    pub(crate) fn open(self, secrets: &Secrets) -> Result<OpenedRequest, Error> {
        let key = self.exchange.request_key(secrets);
        let head = open_head(&key, self.message, REQUEST_PREFIX_LEN, "request")?;

        let mut reader = Reader::new(&head, "request");
        let has_body = read_has_body(&mut reader)?;
        let proof = head.slice_ref(reader.vec()?);
        let method = Method::from_bytes(reader.vec()?)
            .map_err(|_| reader.invalid("has an invalid method"))?;
        let url = head.slice_ref(reader.vec()?);
        let Fields { headers, length } = Fields::read(reader, &head)?;

        Ok(OpenedRequest {
            proof,
            method,
            url,
            headers,
            records: body_reader(key, has_body, length)?,
        })
    }
}

/// A response as the requester received it: its prefix and its sealed head.
pub(crate) struct SealedResponse(pub(super) Vec<u8>);

/// The head of an inner request, which was sealed by a holder of the token's secrets.
pub(crate) struct OpenedRequest {
    /// The requester's signature of the handshake, not yet verified. It may be empty.
    pub(crate) proof: Bytes,
    pub(crate) method: Method,
    /// The URL, not yet parsed or compared with the outer one.
    pub(crate) url: Bytes,
    pub(crate) headers: HeaderMap,
    /// The reader for the outer body, or `None` if the request has no body.
    pub(crate) records: Option<RecordReader>,
}

/// The head of an inner response, which the responder sealed for this exchange.
pub(crate) struct OpenedResponse {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// The reader for the outer body, or `None` if the response has no body.
    pub(crate) records: Option<RecordReader>,
}

/// Whether a response has no body, whatever its fields say.
pub(crate) fn is_bodiless(method: &Method, status: StatusCode) -> bool {
    method == Method::HEAD || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// Encrypts what follows the prefix of `message`, and hands the key on to a writer of records.
fn seal_head(
    key: AeadKey,
    mut message: Vec<u8>,
    prefix_len: usize,
) -> Result<(HeaderText, RecordWriter), Error> {
    key.seal(HEAD_NUMBER, &[], &mut message, prefix_len);
    let text = HeaderText::of(&message)?;
    Ok((text, RecordWriter::new(key)))
}

/// Decrypts what follows the prefix of `message`, and returns it. `what` names the message in the
/// error.
fn open_head(
    key: &AeadKey,
    mut message: Vec<u8>,
    prefix_len: usize,
    what: &str,
) -> Result<Bytes, Error> {
    if key
        .open(HEAD_NUMBER, &[], &mut message, prefix_len)
        .is_err()
    {
        let message = format_args!(
            "the {what} does not open: it was changed on the way, or belongs to another exchange"
        );
        return Err(Error::new(ErrorKind::BadMac, message));
    }

    let mut head = Bytes::from(message);
    head.advance(prefix_len);
    Ok(head)
}

fn read_has_body(reader: &mut Reader<'_>) -> Result<bool, Error> {
    match reader.u8()? {
        0 => Ok(false),
        1 => Ok(true),
        _ => Err(reader.invalid("has a has_body that is neither 0 nor 1")),
    }
}

fn read_status(reader: &mut Reader<'_>) -> Result<StatusCode, Error> {
    match StatusCode::from_u16(reader.u16()?) {
        Ok(status) if !status.is_informational() => Ok(status),
        _ => Err(reader.invalid("has a status outside 200 to 999")),
    }
}

/// A reader for the records of a message, if it has a body. A message without one may not declare
/// a `length` above 0.
fn body_reader(
    key: AeadKey,
    has_body: bool,
    length: Option<u64>,
) -> Result<Option<RecordReader>, Error> {
    if has_body {
        return Ok(Some(RecordReader::new(key, length)));
    }
    match length {
        None | Some(0) => Ok(None),
        Some(length) => Err(Error::malformed(format_args!(
            "the message has no body, but its content-length is {length}"
        ))),
    }
}
