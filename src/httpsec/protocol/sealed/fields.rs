//! The headers and trailers of an inner message, which the specification calls fields.
//!
//! They are pairs of `vec name ‖ vec value`, up to the end of the head or the record that holds
//! them. No HTTP parser has seen them, so the receiver checks HTTP's grammar here.

use bytes::Bytes;
use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::wire::{Reader, put_vec};
use crate::httpsec::{Error, ErrorKind};

/// The most fields in one head, or in one record of trailers.
const MAX_FIELDS: usize = 256;

/// The fields of a message that has been opened.
pub(crate) struct Fields {
    /// Every field but the [hop-by-hop](is_hop_by_hop) ones.
    pub(crate) headers: HeaderMap,
    /// The value of `content-length`, which is also in `headers`.
    pub(crate) length: Option<u64>,
}

impl Fields {
    /// Reads fields until `reader` has no bytes left.
    ///
    /// `reader` must be over a part of `plaintext`. The values then share that buffer, and are not
    /// copied.
    pub(super) fn read(mut reader: Reader<'_>, plaintext: &Bytes) -> Result<Self, Error> {
        let mut headers = HeaderMap::new();
        let mut length = None;
        let mut count = 0;
        while !reader.rest.is_empty() {
            count += 1;
            if count > MAX_FIELDS {
                return Err(reader.invalid(format_args!("has over {MAX_FIELDS} fields")));
            }

            let name = reader.vec()?;
            let value = reader.vec()?;
            let name = parse_name(name).ok_or_else(|| {
                reader.invalid("has a field whose name is not a lower-case token")
            })?;
            let value = HeaderValue::from_maybe_shared(plaintext.slice_ref(value))
                .map_err(|_| reader.invalid("has a field whose value HTTP forbids"))?;

            if name == CONTENT_LENGTH {
                set_length_once(&mut length, &value)?;
            }
            if !is_hop_by_hop(&name) {
                headers.try_append(name, value).map_err(Error::malformed)?;
            }
        }
        Ok(Self { headers, length })
    }
}

/// Appends `headers` as fields, without the [hop-by-hop](is_hop_by_hop) ones.
///
/// `added_length` is a `content-length` to write behind them, for headers that have none.
pub(super) fn write(
    headers: &HeaderMap,
    added_length: Option<u64>,
    output: &mut Vec<u8>,
) -> Result<(), Error> {
    let mut count = 0;
    let mut put_field = |name: &HeaderName, value: &[u8]| {
        count += 1;
        put_vec(output, name.as_str().as_bytes());
        put_vec(output, value);
    };

    for (name, value) in headers {
        if !is_hop_by_hop(name) {
            put_field(name, value.as_bytes());
        }
    }
    if let Some(length) = added_length {
        let mut digits = itoa::Buffer::new();
        put_field(&CONTENT_LENGTH, digits.format(length).as_bytes());
    }

    if count > MAX_FIELDS {
        let message = format_args!("the message has {count} fields, and the limit is {MAX_FIELDS}");
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    Ok(())
}

/// Whether a header belongs to the outer message alone. Such a header is never sealed, and is
/// dropped if a peer seals it.
pub(crate) fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(*name, CONNECTION | TRANSFER_ENCODING | UPGRADE | HOST)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// What the headers of a message that is to be sent declare about its body.
#[derive(Default)]
pub(crate) struct DeclaredBody {
    /// The value of `Content-Length`.
    pub(crate) length: Option<u64>,
    /// Whether there is a `Trailer` header.
    pub(crate) announces_trailers: bool,
}

impl DeclaredBody {
    /// Fails on a `Content-Length` that the receiver would refuse: a repeated one, or one that is
    /// not a number.
    pub(crate) fn of(headers: &HeaderMap) -> Result<Self, Error> {
        let mut declared_body = Self::default();
        for (name, value) in headers {
            if name == TRAILER {
                declared_body.announces_trailers = true;
            } else if name == CONTENT_LENGTH {
                set_length_once(&mut declared_body.length, value)?;
            }
        }
        Ok(declared_body)
    }
}

/// Parses a field's name, which must be a lower-case HTTP token.
fn parse_name(name: &[u8]) -> Option<HeaderName> {
    match name {
        // Nearly every body comes with these two, which then need no parsing.
        b"content-length" => Some(CONTENT_LENGTH),
        b"content-type" => Some(CONTENT_TYPE),
        // A token has no quotes, but `from_lowercase` lets them through.
        _ if name.contains(&b'"') => None,
        _ => HeaderName::from_lowercase(name).ok(),
    }
}

/// Parses a `content-length` into `length`, and fails if an earlier line has set that.
fn set_length_once(length: &mut Option<u64>, value: &HeaderValue) -> Result<(), Error> {
    let parsed = parse_decimal(value.as_bytes())
        .ok_or_else(|| Error::malformed("the content-length is not a number"))?;
    if length.is_some() {
        return Err(Error::malformed(
            "the message has more than one content-length",
        ));
    }
    *length = Some(parsed);
    Ok(())
}

/// Parses digits alone. `str::parse` would also accept a leading `+`.
fn parse_decimal(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    let mut number: u64 = 0;
    for byte in text {
        let digit = char::from(*byte).to_digit(10)?;
        number = number.checked_mul(10)?.checked_add(digit.into())?;
    }
    Some(number)
}
