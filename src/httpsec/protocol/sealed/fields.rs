//! Headers and trailers, inside the seal.

use bytes::Bytes;
use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::wire::{Reader, put_vec};
use crate::httpsec::{Error, ErrorKind};

const MAX_FIELDS: usize = 256;

/// Fields that have been read.
pub(crate) struct Fields {
    pub(crate) headers: HeaderMap,
    pub(crate) length: Option<u64>,
}

impl Fields {
    /// Reads to the end. The values share `whole`, of which the reader has a part.
    pub(super) fn read(mut reader: Reader<'_>, whole: &Bytes) -> Result<Self, Error> {
        let (mut headers, mut length, mut count) = (HeaderMap::new(), None, 0);
        while !reader.rest.is_empty() {
            count += 1;
            if count > MAX_FIELDS {
                return Err(reader.invalid(format_args!("has over {MAX_FIELDS} fields")));
            }
            let (name, value) = (reader.vec()?, reader.vec()?);
            let name = parse_name(name).ok_or_else(|| {
                reader.invalid("has a field whose name is not a lower-case token")
            })?;
            let value = HeaderValue::from_maybe_shared(whole.slice_ref(value))
                .map_err(|_| reader.invalid("has a field whose value HTTP forbids"))?;
            if name == CONTENT_LENGTH && length.replace(parse_length(&value)?).is_some() {
                return Err(repeated_length());
            }
            if !is_hop_by_hop(&name) {
                headers.try_append(name, value).map_err(Error::malformed)?;
            }
        }
        Ok(Self { headers, length })
    }
}

/// `length` is a `content-length` that `headers` lacks.
pub(super) fn write(
    headers: &HeaderMap,
    length: Option<u64>,
    output: &mut Vec<u8>,
) -> Result<(), Error> {
    let mut count = 0;
    let mut put = |name: &HeaderName, value: &[u8]| {
        count += 1;
        put_vec(output, name.as_str().as_bytes());
        put_vec(output, value);
    };
    headers
        .iter()
        .filter(|(name, _)| !is_hop_by_hop(name))
        .for_each(|(name, value)| put(name, value.as_bytes()));
    if let Some(length) = length {
        put(
            &CONTENT_LENGTH,
            itoa::Buffer::new().format(length).as_bytes(),
        );
    }
    if count > MAX_FIELDS {
        let message = format_args!("the message has {count} fields, and the limit is {MAX_FIELDS}");
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    Ok(())
}

/// These describe one connection, and are never sealed.
pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(*name, CONNECTION | TRANSFER_ENCODING | UPGRADE | HOST)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// What the headers of a message to be sent say of its body, read in one pass.
#[derive(Default)]
pub(crate) struct Framing {
    pub(crate) length: Option<u64>,
    pub(crate) announces_trailers: bool,
}

impl Framing {
    pub(crate) fn of(headers: &HeaderMap) -> Result<Self, Error> {
        let mut framing = Self::default();
        for (name, value) in headers {
            framing.announces_trailers |= name == TRAILER;
            if name == CONTENT_LENGTH && framing.length.replace(parse_length(value)?).is_some() {
                return Err(repeated_length());
            }
        }
        Ok(framing)
    }
}

fn parse_name(name: &[u8]) -> Option<HeaderName> {
    match name {
        // Nearly every body comes with these.
        b"content-length" => Some(CONTENT_LENGTH),
        b"content-type" => Some(CONTENT_TYPE),
        // `from_lowercase` lets a quote through.
        _ => HeaderName::from_lowercase(name)
            .ok()
            .filter(|_| !name.contains(&b'"')),
    }
}

fn parse_length(value: &HeaderValue) -> Result<u64, Error> {
    let length = value.as_bytes().iter().try_fold(0u64, |length, digit| {
        length
            .checked_mul(10)?
            .checked_add(char::from(*digit).to_digit(10)?.into())
    });
    length
        .filter(|_| !value.is_empty())
        .ok_or_else(|| Error::malformed("the content-length is not a number"))
}

fn repeated_length() -> Error {
    Error::malformed("the message has more than one content-length")
}
